//! From what the user asked for to what will be mounted: paths resolved,
//! defaults chosen, and impossible arrangements refused. Making a plan changes
//! nothing on any disk.

use std::fs::{self, DirBuilder};
use std::io::ErrorKind;
use std::os::fd::OwnedFd;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use fcache_cache::{Options, ServiceOptions, printable};
use fcache_mount_helper::{
    Insistence, KernelFlags, Mount, MountArguments, MountTable, OptionList, unmount,
};
use rustix::fs::{Access, OFlags, access, open, statfs};
use rustix::io::Errno;
use rustix::process::geteuid;

use super::terms::Terms;
use crate::control::{Place, is_fcache};
use crate::places::{default_cache, resolve_absent};
use crate::{registry, settings, source};

/// How long an origin that may be away gets to say where its path leads.
const RESOLVE_PATIENCE: Duration = Duration::from_secs(2);

/// A mount that passed every check that needs no open cache.
pub struct Plan {
    pub terms: Terms,
    pub(super) flags: KernelFlags,
    /// What goes into utab.
    pub(super) annotations: Vec<String>,
    pub(super) replaces_dead_mount: bool,
}

impl Plan {
    pub fn new(
        arguments: &MountArguments,
        list: &OptionList,
        mut options: Options,
        service: ServiceOptions,
    ) -> Result<Plan> {
        if let Some((problem, cure)) = source::not_a_folder(&arguments.origin) {
            bail!("{problem}; {cure}");
        }
        let table = MountTable::read()?;
        let is_root = geteuid().is_root();
        let dead = dead_mount(&table, &arguments.mountpoint);
        let is_under_dead = |dead: &&PathBuf| {
            Place::resolve(&table, &arguments.origin).is_ok_and(|origin| origin == **dead)
        };
        let origin = match dead.as_ref().filter(is_under_dead) {
            Some(dead) => dead.clone(),
            None if service.start_offline => resolve_if_there(&arguments.origin)?,
            None => existing_directory(&arguments.origin, "the origin")?,
        };
        let replaces_dead_mount = dead.is_some();
        let mountpoint =
            dead.map_or_else(|| mountpoint(&table, &arguments.mountpoint, &origin), Ok)?;
        if !is_root && !replaces_dead_mount {
            access(&mountpoint, Access::WRITE_OK)
                .with_context(|| format!("only root can mount on {}", printable(&mountpoint)))?;
        }
        if origin != mountpoint {
            ensure_outside(("origin", &origin), ("mount point", &mountpoint))?;
            ensure_outside(("mount point", &mountpoint), ("origin", &origin))?;
        }

        let file = service.rules.as_ref().map(std::path::absolute).transpose()?;
        let rules = settings::read_rules(file.as_deref(), &mountpoint)?;
        rules.validate(&options)?;
        let writes_back = rules.may_write_back(&options);
        let cache_is_default = options.cache.is_none();
        if cache_is_default {
            ensure!(!writes_back, settings::WRITEBACK_NEEDS_A_NAMED_CACHE);
            options.cache = Some(default_cache(&origin)?);
        }
        for (role, folder) in [("cache", &mut options.cache), ("meta folder", &mut options.meta)] {
            let Some(folder) = folder else { continue };
            *folder = resolve_absent(folder)
                .with_context(|| format!("the {role} {}", printable(&folder)))?;
            ensure_outside((role, folder), ("mount point", &mountpoint))?;
            ensure_outside((role, folder), ("origin", &origin))?;
            ensure!(
                folder.is_dir() || !folder.exists(),
                "the {role} {} is not a directory",
                printable(&folder)
            );
        }
        options.cache.iter().try_for_each(|cache| registry::ensure_not_hidden(cache, &origin))?;
        if let Some(cache) = options.cache.as_ref().filter(|_| writes_back) {
            ensure!(
                cache.exists(),
                "the cache {} does not exist, and mode=writeback does not create it: it may be on \
                 a disk that is not mounted and holds unwritten data. Mount that disk, or mkdir it",
                printable(cache),
            );
        }
        if let Some(log) = &mut options.log {
            // A link such as /dev/stderr leads to no path when it is a pipe.
            *log = resolve_absent(log).or_else(|_| std::path::absolute(&log))?;
            ensure_outside(("log", log), ("mount point", &mountpoint))?;
        }

        let under_origin = table.containing(&origin);
        let is_private = under_origin.is_some_and(Mount::is_private_fuse);
        options.allow_other.get_or_insert(is_root && !is_private);
        let distrust = under_origin.map(|mount| mount.flags().distrust()).unwrap_or_default();
        let mut flags = list.flags_over(distrust);
        if !is_root {
            flags = flags.with(["nosuid", "nodev"]);
        }
        let is_in_utab = is_root && !arguments.no_mtab;
        let terms =
            Terms { origin, mountpoint, options, service, rules, cache_is_default, is_in_utab };
        Ok(Plan { terms, flags, annotations: list.annotations.clone(), replaces_dead_mount })
    }

    /// `None` while a dead mount is in the way.
    pub fn open_mountpoint(&self) -> Result<Option<OwnedFd>> {
        (!self.replaces_dead_mount).then(|| self.pin_mountpoint()).transpose()
    }

    /// Takes that mount away, and opens the mount point.
    pub(super) fn clear_mountpoint(&self) -> Result<OwnedFd> {
        let mountpoint = &self.terms.mountpoint;
        unmount(mountpoint, Insistence { lazy: true, force: false })
            .with_context(|| format!("cannot clear the dead mount at {}", printable(mountpoint)))?;
        self.pin_mountpoint()
    }

    fn pin_mountpoint(&self) -> Result<OwnedFd> {
        let mountpoint = &self.terms.mountpoint;
        open(mountpoint, OFlags::PATH | OFlags::CLOEXEC, rustix::fs::Mode::empty())
            .with_context(|| format!("cannot reach the mount point {}", printable(mountpoint)))
    }

    pub(super) fn create_default_cache(&self) -> Result<()> {
        let created = DirBuilder::new().recursive(true).mode(0o700).create(self.terms.cache());
        created.with_context(|| {
            format!("cannot create {}; name a folder with cache=DIR", printable(self.terms.cache()))
        })
    }
}

fn existing_directory(path: &Path, role: &str) -> Result<PathBuf> {
    let found = path.canonicalize().and_then(|path| Ok((fs::metadata(&path)?, path)));
    match found {
        Ok((metadata, path)) if metadata.is_dir() => Ok(path),
        Ok(_) => bail!("{role} {} is not a directory", printable(path)),
        Err(error) if error.kind() == ErrorKind::NotFound => {
            let cure = source::unmounted_disk(path)
                .map_or("".into(), |disk| format!("; run 'mount {}' first", printable(disk)));
            bail!("{role} {} does not exist{cure}", printable(path))
        }
        Err(error) => Err(error).context(format!("cannot reach {role} {}", printable(path))),
    }
}

/// The canonical path of an origin that may be missing, dead or silent, as far as that can be told.
fn resolve_if_there(path: &Path) -> Result<PathBuf> {
    // Only another process can be left behind in a hung call.
    let trial = Command::new("stat")
        .arg("-L")
        .arg("--")
        .arg(path)
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn();
    let began = Instant::now();
    if let Ok(mut child) = trial {
        while child.try_wait()?.is_none() {
            if began.elapsed() > RESOLVE_PATIENCE {
                child.kill()?;
                return Ok(std::path::absolute(path)?.components().collect());
            }
            std::thread::sleep(RESOLVE_PATIENCE / 1000);
        }
    }
    Ok(resolve_absent(path)
        .or_else(|_| std::path::absolute(path).map(|path| path.components().collect()))?)
}

fn fcache_at<'a>(table: &'a MountTable, path: &Path) -> Option<&'a Mount> {
    table.at(&Place::resolve(table, path).ok()?).filter(|mount| is_fcache(mount))
}

/// The mount point, if a mount whose daemon died is on it.
fn dead_mount(table: &MountTable, path: &Path) -> Option<PathBuf> {
    let is_dead =
        |point: &PathBuf| matches!(statfs(point), Err(Errno::NOTCONN | Errno::CONNABORTED));
    fcache_at(table, path).map(|mount| mount.mountpoint.clone()).filter(is_dead)
}

fn mountpoint(table: &MountTable, path: &Path, origin: &Path) -> Result<PathBuf> {
    if let Some(mount) = fcache_at(table, path) {
        ensure!(
            mount.source != origin,
            "{} is already mounted at {}, and its cache is in use",
            printable(origin),
            printable(&mount.mountpoint),
        );
    }
    existing_directory(path, "the mount point")
}

fn ensure_outside((role, path): (&str, &Path), (outer_role, outer): (&str, &Path)) -> Result<()> {
    ensure!(
        !path.starts_with(outer),
        "the {role} {} is inside the {outer_role} {}; they must be apart",
        printable(path),
        printable(outer),
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use clap::{Args, Command, FromArgMatches};

    use fcache_cache::Mode;

    use super::*;

    fn plan(root: &Path, origin: &str, mountpoint: &str, cache: &str, mode: Mode) -> Result<Plan> {
        let argv = ["mount".into(), root.join(origin), root.join(mountpoint)];
        let matches = MountArguments::augment_args(Command::new("mount")).get_matches_from(argv);
        let options = Options { cache: Some(root.join(cache)), mode, ..Options::default() };
        Plan::new(
            &MountArguments::from_arg_matches(&matches)?,
            &OptionList::default(),
            options,
            ServiceOptions::default(),
        )
    }

    #[test]
    fn impossible_arrangements_are_refused_and_create_nothing() {
        let folder = tempfile::tempdir().unwrap();
        let root = folder.path();
        for directory in ["slow/sub", "mnt/sub"] {
            fs::create_dir_all(root.join(directory)).unwrap();
        }
        symlink("slow", root.join("link")).unwrap();
        for (origin, mountpoint, cache, cause) in [
            ("absent", "mnt", "ssd", "does not exist"),
            ("mnt/sub", "mnt", "ssd", "inside the mount point"),
            ("slow", "link/sub", "ssd", "inside the origin"),
            ("slow", "mnt", "mnt/ssd", "inside the mount point"),
            ("slow", "mnt", "new/../link/a/b", "inside the origin"),
            ("slow", "mnt", "ssd", "mode=writeback does not create it"),
        ] {
            let refusal = plan(root, origin, mountpoint, cache, Mode::Writeback).err().unwrap();
            assert!(refusal.to_string().contains(cause), "{refusal}");
            assert!(!root.join(cache).exists());
        }
        assert!(plan(root, "slow", "mnt", "ssd", Mode::Writethrough).is_ok());
    }
}
