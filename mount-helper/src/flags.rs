//! The generic mount flags that the kernel enforces, and their names.

use std::io;
use std::path::Path;

use rustix::mount::{MountFlags, mount_remount};

/// Each flag, with the word that sets it and the word that clears it.
const NAMES: [(MountFlags, &str, Option<&str>); 11] = [
    (MountFlags::RDONLY, "ro", Some("rw")),
    (MountFlags::NOSUID, "nosuid", Some("suid")),
    (MountFlags::NODEV, "nodev", Some("dev")),
    (MountFlags::NOEXEC, "noexec", Some("exec")),
    (MountFlags::SYNCHRONOUS, "sync", Some("async")),
    (MountFlags::DIRSYNC, "dirsync", None),
    (MountFlags::NOATIME, "noatime", Some("atime")),
    (MountFlags::NODIRATIME, "nodiratime", Some("diratime")),
    (MountFlags::STRICTATIME, "strictatime", Some("nostrictatime")),
    (MountFlags::LAZYTIME, "lazytime", Some("nolazytime")),
    (MountFlags::NOSYMFOLLOW, "nosymfollow", Some("symfollow")),
];

const UNTRUSTED: MountFlags = MountFlags::NOSUID.union(MountFlags::NODEV);

/// A set of flags. The default is what `defaults` means in fstab.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct KernelFlags(MountFlags);

impl Default for KernelFlags {
    fn default() -> Self {
        KernelFlags(MountFlags::empty())
    }
}

impl KernelFlags {
    /// Whether `word` changes a flag, by itself or by implication.
    pub(crate) fn knows(word: &str) -> bool {
        KernelFlags::default().apply(word)
    }

    /// These flags after `words`, later ones winning. Other words are skipped.
    pub fn with<'a>(mut self, words: impl IntoIterator<Item = &'a str>) -> Self {
        for word in words {
            self.apply(word);
        }
        self
    }

    fn apply(&mut self, word: &str) -> bool {
        match word {
            "user" | "users" => self.0.insert(UNTRUSTED | MountFlags::NOEXEC),
            "owner" | "group" => self.0.insert(UNTRUSTED),
            "relatime" => self.0.remove(MountFlags::NOATIME | MountFlags::STRICTATIME),
            _ => {
                let named = NAMES.iter().find(|(_, on, off)| word == *on || Some(word) == *off);
                let Some((flag, on, _)) = named else {
                    return false;
                };
                self.0.set(*flag, word == *on);
            }
        }
        true
    }

    /// Only `nosuid` and `nodev`: what a mirror must keep of its original, lest
    /// it grant more.
    pub fn distrust(self) -> Self {
        KernelFlags(self.0 & UNTRUSTED)
    }

    /// Whether `ro` is set.
    pub fn is_read_only(self) -> bool {
        self.0.contains(MountFlags::RDONLY)
    }

    /// The flags as words. `suid` and `dev` are spelled out, because FUSE
    /// assumes their opposites.
    pub fn words(self) -> Vec<String> {
        let word = |(flag, on, off): &(MountFlags, &'static str, Option<&'static str>)| {
            if self.0.contains(*flag) {
                Some(*on)
            } else {
                off.filter(|_| UNTRUSTED.contains(*flag))
            }
        };
        NAMES.iter().filter_map(word).map(String::from).collect()
    }

    /// Gives the mount at `mountpoint` exactly these flags.
    pub fn remount(self, mountpoint: &Path) -> io::Result<()> {
        // Unless some atime flag is given, the kernel keeps the old ones.
        Ok(mount_remount(mountpoint, self.0 | MountFlags::RELATIME, "")?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn words(list: &str) -> String {
        KernelFlags::default().with(list.split(',')).words().join(",")
    }

    #[test]
    fn the_last_word_wins() {
        assert_eq!(words("ro,nosuid,rw,noatime,relatime"), "nosuid,dev");
    }

    #[test]
    fn user_implies_restrictions_that_later_words_lift() {
        assert_eq!(words("user"), "nosuid,nodev,noexec");
        assert_eq!(words("user,exec"), "nosuid,nodev");
    }
}
