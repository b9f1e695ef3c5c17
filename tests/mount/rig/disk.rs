//! A small disk on a loop device, which can fill up, fail, turn read-only and lose power.

use std::cell::Cell;
use std::fs::{self, File};
use std::io::Write;

use rustix::mount::{UnmountFlags, unmount};

use super::{KIB, sh, wait_until, walk};

pub struct Disk {
    point: String,
    /// In the sandbox's own /run, so it is in memory and vanishes with the test.
    image: String,
    /// It has no name, so no listing of the disk shows it.
    filler: Cell<Option<File>>,
}

impl Disk {
    pub fn ext4(point: &str, mebibytes: usize) -> Disk {
        Disk::formatted(point, mebibytes, "mkfs.ext4 -q -b 4096 -m 0 -e remount-ro")
    }

    pub fn formatted(point: &str, mebibytes: usize, mkfs: &str) -> Disk {
        let image = format!("/run/{point}.img");
        sh(&format!("truncate -s {mebibytes}M {image}; {mkfs} {image}; mkdir -p {point}"));
        let disk = Disk { point: point.to_owned(), image, filler: Cell::new(None) };
        disk.mount();
        sh(&format!("rm -rf {point}/lost+found; sync -f {point}"));
        disk
    }

    pub fn mount(&self) {
        sh(&format!("mount -o loop {} {}", self.image, self.point));
    }

    pub fn unmount(&self) {
        wait_until("the disk is unmounted", || unmount(&self.point, UnmountFlags::empty()).is_ok());
    }

    /// Unmounts and mounts, which replays the filesystem's journal after `cut_power`.
    pub fn restart(&self) {
        self.unmount();
        self.mount();
    }

    /// What is not synced is lost, and every call fails with EIO until `restart`.
    pub fn cut_power(&self) {
        self.loop_device();
        super::shutdown::shut_down(&File::open(&self.point).unwrap()).unwrap();
    }

    /// Writes some files out and not others, as the kernel may have done before a power cut.
    pub fn sync_some_files(&self, random: &mut fastrand::Rng) {
        for (path, _) in walk(&self.point) {
            if random.bool() {
                let _ = File::open(path).and_then(|file| file.sync_all());
            }
        }
    }

    /// Makes ext4 see an error, upon which it refuses writes.
    pub fn turn_read_only(&self) {
        fs::write(format!("/sys/fs/ext4/{}/trigger_fs_error", self.loop_device()), "test").unwrap();
    }

    /// Panics unless the disk is mounted: a fault must never strike the filesystem beneath it.
    fn loop_device(&self) -> String {
        let point = format!(" {}/{} ", std::env::current_dir().unwrap().display(), self.point);
        let mounts = fs::read_to_string("/proc/mounts").unwrap();
        let line = mounts.lines().rfind(|line| line.contains(&point)).expect("not mounted");
        assert!(line.starts_with("/dev/loop"), "not a loop device: {line}");
        line["/dev/".len()..line.find(' ').unwrap()].to_owned()
    }

    /// Takes all the free space, until `free`.
    pub fn fill(&self) {
        self.loop_device();
        let mut filler = tempfile::tempfile_in(&self.point).unwrap();
        for chunk in [256 * KIB, 4 * KIB, 4 * KIB] {
            while filler.write_all(&vec![1; chunk]).is_ok() {}
            // Delayed allocation returns some of what it reserved.
            let _ = filler.sync_all();
        }
        self.filler.set(Some(filler));
    }

    pub fn free(&self) {
        self.filler.set(None);
        sh(&format!("sync -f {}", self.point));
    }

    pub fn free_bytes(&self) -> usize {
        let usage = rustix::fs::statvfs(&self.point).unwrap();
        (usage.f_bavail * usage.f_frsize) as usize
    }
}
