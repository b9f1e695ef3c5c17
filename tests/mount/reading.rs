//! The block cache: what is fetched, what stays, how large it grows, and when it is not trusted.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::FileExt;

use crate::rig::*;

#[test]
fn second_read_is_a_hit_also_after_a_remount() {
    sandbox!();
    let bytes = put("origin/f", 5 * MIB + 17);
    let mut mount = Mount::new("");
    assert_eq!(mount.fetched(|| assert_holds("mnt/f", &bytes)), bytes.len());
    assert_eq!(mount.fetched(|| assert_holds("mnt/f", &bytes)), 0);
    mount.remount();
    assert_eq!(mount.fetched(|| assert_holds("mnt/f", &bytes)), 0);
    assert!(mount.count("read_hits") > 0 && mount.count("read_misses") == 0);
}

#[test]
fn kernel_keeps_pages_across_opens() {
    sandbox!();
    put("origin/f", MIB);
    let mount = Mount::new("ttl=forever");
    sh("cat mnt/f mnt/f >/dev/null");
    assert_eq!(mount.growth("read_hits", || fs::read("mnt/f").unwrap()), 0);
}

#[test]
fn small_cached_file_reaches_the_kernel_with_its_open() {
    sandbox!();
    let bytes = put("origin/f", 10_000);
    let mount = Mount::new("ttl=forever");
    sh("fcache warm mnt/f");
    let file = File::open("mnt/f").unwrap();
    assert_eq!(mount.count("read_hits"), 1);
    let mut found = vec![0; bytes.len()];
    assert_eq!(mount.growth("read_hits", || file.read_exact_at(&mut found, 0).unwrap()), 0);
    assert!(found == bytes);
}

#[test]
fn small_read_of_a_huge_file_fetches_a_block_or_so() {
    sandbox!();
    sh("truncate -s 100G origin/huge");
    let mount = Mount::new("");
    let file = File::open("mnt/huge").unwrap();
    for offset in [0, 50 << 30] {
        assert!(mount.fetched(|| read_at(&file, offset, PAGE)) <= 512 * KIB);
    }
    drop(file);
    mount.unmount();
    assert!(disk_use("cache/fcache-store/data") < 2 * MIB);
}

#[test]
fn concurrent_readers_share_one_fetch() {
    sandbox!();
    put("origin/f", 8 * MIB);
    let mount = Mount::new("");
    sh(
        "seq 8 | xargs -P8 -I@ sh -c 'dd if=mnt/f iflag=direct bs=64k status=none | cmp - origin/f'",
    );
    assert_eq!(mount.count("origin_read_bytes"), 8 * MIB);
}

#[test]
fn sequential_reader_is_prefetched_for_unless_readahead_is_zero() {
    sandbox!();
    put("origin/f", 32 * MIB);
    put("origin/g", 32 * MIB);
    let mount = Mount::new("readahead=0");
    sh("dd if=mnt/f of=/dev/null iflag=direct bs=256k count=16");
    assert_eq!(mount.count("origin_read_bytes"), 4 * MIB);
    mount.set("readahead=8M");
    // The kernel itself reads up to 2 MiB ahead.
    let _file = read_head("mnt/g", 4 * MIB);
    wait_until("blocks ahead are cached", || cached_bytes("mnt/g") > 7 * MIB);
    assert!(cached_bytes("mnt/g") <= 14 * MIB);
}

/// Reads the start of a file in pieces, as a program does, and leaves it open.
fn read_head(path: &str, len: usize) -> File {
    let mut file = File::open(path).unwrap();
    (0..len / (32 * KIB)).for_each(|_| file.read_exact(&mut [0; 32 * KIB]).unwrap());
    file
}

#[test]
fn reading_the_head_and_tail_of_a_film_fetches_little_more() {
    sandbox!();
    sh("truncate -s 2G origin/film");
    let mount = Mount::new("");
    let file = read_head("mnt/film", MIB);
    read_at(&file, (2 << 30) - 64 * KIB, 64 * KIB);
    wait_until("the kernel's readahead is cached", || cached_bytes("mnt/film") > 2 * MIB);
    drop(file);
    mount.unmount();
    assert!(disk_use("cache/fcache-store/data") <= 3 * MIB + 256 * KIB);
}

#[test]
fn writethrough_keeps_what_it_writes_and_writearound_drops_it() {
    sandbox!();
    let mount = Mount::new("mode=writethrough");
    let mut bytes = put("mnt/f", MIB);
    assert_holds("origin/f", &bytes);
    assert_eq!(mount.fetched(|| assert_holds("mnt/f", &bytes)), 0);
    mount.set("mode=writearound");
    edit("mnt/f", &mut bytes, 0, 256 * KIB);
    assert_holds("origin/f", &bytes);
    assert_eq!(cached_bytes("mnt/f"), 768 * KIB);
    assert_holds("mnt/f", &bytes);
}

#[test]
fn error_that_the_origin_reports_at_close_reaches_the_writer() {
    sandbox!();
    let disk = Disk::ext4("server", 16);
    put("server/f", 0);
    disk.fill();
    let _origin = Sshfs::connect();
    for mode in ["writethrough", "writearound"] {
        let mount = Mount::new(&format!("mode={mode},ttl=forever"));
        refused("dd if=/dev/urandom of=mnt/f bs=4k count=1 conv=notrunc status=none", &["mnt/f"]);
        assert_eq!(cached_bytes("mnt/f"), 0);
        mount.unmount();
    }
    let _mount = Mount::new("mode=writeback");
    let script = "import os; f = os.open('mnt/f', os.O_WRONLY)
os.system('fcache set mnt mode=writethrough'); os.write(f, bytes(4096)); os.close(f)";
    refused(&format!("python3 -c \"{script}\""), &["OSError"]);
}

#[test]
fn outside_changes_show_within_ttl_also_in_an_open_file() {
    sandbox!();
    let mut bytes = put("origin/f", MIB);
    sh("cd origin; echo old | tee replaced removed; ln -s old link");
    let _mount = Mount::new("ttl=300ms");
    let file = File::open("mnt/f").unwrap();
    sh("fails stat mnt/new");
    Tree::of("mnt");
    fs::read("mnt/f").unwrap();

    edit("origin/f", &mut bytes, 0, PAGE);
    sh("cd origin; echo new | tee new next; mv next replaced; rm removed; ln -sf new link");
    let_pass(400);
    let mut page = [0; PAGE];
    file.read_exact_at(&mut page, 0).unwrap();
    assert!(page == bytes[..PAGE], "the open file shows its old page");
    assert_eq!(sh("cat mnt/new mnt/replaced mnt/link"), "new\nnew\nnew");
    Tree::of("mnt").assert_same(&Tree::of("origin"));
}

#[test]
fn partly_cached_file_never_blends_two_versions() {
    sandbox!();
    let mut bytes = put("origin/f", MIB);
    let _mount = Mount::new("ttl=forever,readahead=0");
    let file = File::open("mnt/f").unwrap();
    read_at(&file, 0, PAGE);
    edit("origin/f", &mut bytes, 0, MIB);
    read_at(&file, MIB - PAGE, PAGE);
    assert_holds("mnt/f", &bytes);
}

#[test]
fn change_within_one_second_is_noticed_on_sshfs() {
    sandbox!();
    let mut origin = Sshfs::new();
    let mut mount = Mount::new("ttl=0");
    let mut bytes = put("server/f", 5000);
    let mtime = fs::metadata("server/f").unwrap().modified().unwrap();
    assert_holds("mnt/f", &bytes);
    edit("server/f", &mut bytes, 0, 5000);
    open("server/f").set_modified(mtime).unwrap();
    mount.unmount();
    origin.remount();
    mount.start();
    wait_until("the change shows", || read("mnt/f") == bytes);
}

#[test]
fn every_file_is_checked_again_after_a_kill() {
    sandbox!();
    let mut bytes = put("origin/f", MIB);
    let mut mount = Mount::new("ttl=forever");
    assert_holds("mnt/f", &bytes);
    mount.remount();
    mount.kill();
    edit("origin/f", &mut bytes, 5000, 100);
    mount.start();
    assert_holds("mnt/f", &bytes);
}

#[test]
fn damaged_truncated_or_deleted_data_file_is_a_miss() {
    sandbox!();
    let files =
        ["a", "b", "c"].map(|name| (format!("mnt/{name}"), put(format!("origin/{name}"), MIB)));
    let mut mount = Mount::new("ttl=forever");
    let read_all = || files.iter().for_each(|(path, bytes)| assert_holds(path, bytes));
    read_all();
    mount.unmount();
    flip_byte(data_file_of(&files[0].1), 300_000);
    open(data_file_of(&files[1].1)).set_len(100_000).unwrap();
    fs::remove_file(data_file_of(&files[2].1)).unwrap();
    mount.start();
    read_all();
    assert!(mount.count("crc_errors") > 0);
    assert_eq!(mount.fetched(read_all), 0);
}

#[test]
fn verify_always_notices_damage_after_the_first_read() {
    sandbox!();
    let bytes = put("origin/f", MIB);
    let mount = Mount::new("verify=always");
    (0..2).for_each(|_| assert_holds("mnt/f", &bytes));
    flip_byte(data_file_of(&bytes), 300_000);
    assert_holds("mnt/f", &bytes);
    assert!(mount.count("crc_errors") > 0);
}

#[test]
fn size_holds_at_every_moment_and_shrinks_live() {
    sandbox!();
    let bytes = put("origin/f", 100 * MIB);
    let mount = Mount::new("size=16M,mode=writeback,policy=fifo");
    let mut peak = 0;
    std::thread::scope(|scope| {
        let reader = scope.spawn(|| assert_holds("mnt/f", &bytes));
        let writer = scope.spawn(|| File::create("mnt/g").unwrap().write_all(&bytes).unwrap());
        while !(reader.is_finished() && writer.is_finished()) {
            peak = peak.max(disk_use("cache"));
            assert!(mount.count("cached_bytes") <= 16 * MIB);
            let_pass(5);
        }
    });
    assert!(peak <= 16 * MIB * 105 / 100 + 64 * MIB, "{peak} bytes");
    assert!(mount.count("demotions") > 0);
    mount.set("size=4M");
    wait_until("the cache has shrunk", || disk_use("cache/fcache-store/data") <= 5 * MIB);
    mount.flush();
    assert_holds("origin/g", &bytes);
}

#[test]
fn min_free_holds_whoever_fills_the_disk() {
    sandbox!();
    let disk = Disk::ext4("cache", 128);
    let bytes = put("origin/f", 80 * MIB);
    let mount = Mount::new("size=1G,min_free=48M");
    assert_holds("mnt/f", &bytes);
    assert!(disk.free_bytes() >= 47 * MIB, "{} bytes are free", disk.free_bytes());
    assert!(mount.count("cached_bytes") > 32 * MIB);
    put("cache/other", 24 * MIB);
    wait_until("the cache has made way", || disk.free_bytes() >= 47 * MIB);
}
