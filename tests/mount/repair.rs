//! Damage to the cache folder, `fcache check` and `fcache rescue`. docs/internals/format.md has the layout.

use std::fs;

use crate::rig::*;

#[test]
fn dirty_data_survives_a_lost_or_corrupt_index() {
    sandbox!();
    let scramble = "find cache/fcache-store/index -type f -size +0 -exec shred -n 1 {} +";
    for (options, damage) in [
        ("", "rm -r cache/fcache-store/index"),
        ("", scramble),
        ("exclusive", "rm -r cache/fcache-store/index"),
    ] {
        let mut edited = put("origin/edited", MIB);
        let mut mount = Mount::new(&format!("{HELD},{options}"));
        edit("mnt/edited", &mut edited, 300_000, 5000);
        put_tree("mnt/tree", 30);
        sh("mv mnt/tree mnt/moved");
        let shown = Tree::of("mnt");
        mount.unmount_keeping_dirty();
        sh(damage);
        mount.start();
        Tree::of("mnt").assert_same(&shown);
        mount.assert_drains();
        mount.unmount();
        sh("rm -r origin cache; mkdir origin");
    }
}

#[test]
fn corrupt_dirty_block_is_an_error_and_never_reaches_the_origin() {
    sandbox!();
    let old = put("origin/victim", MIB);
    let mut mount = Mount::new(&format!("{HELD},origin_timeout=2"));
    let mut new = old.clone();
    edit("mnt/victim", &mut new, 0, MIB);
    let bystander = put("mnt/bystander", MIB);
    mount.unmount_keeping_dirty();
    sh("fcache check cache");
    flip_byte(data_file_of(&new), 300_000);
    refused("fcache check cache", &["victim"]);

    mount.start();
    assert_eq!(errno(try_read("mnt/victim")), libc::EIO);
    mount.wait_for_log("victim");
    refused("fcache flush mnt", &["victim"]);
    let on_origin = read("origin/victim");
    let mut pages = on_origin.chunks(PAGE).zip(old.chunks(PAGE).zip(new.chunks(PAGE)));
    assert!(pages.all(|(found, (old, new))| found == old || found == new));
    sh("fcache flush mnt/bystander");
    assert_holds("origin/bystander", &bystander);

    fs::remove_file("mnt/victim").unwrap();
    mount.unmount();
}

#[test]
fn check_finds_a_corrupt_clean_block_and_repair_drops_it() {
    sandbox!();
    let bytes = put("origin/f", MIB);
    let mut mount = Mount::new("");
    assert_holds("mnt/f", &bytes);
    mount.unmount();
    flip_byte(data_file_of(&bytes), 300_000);
    refused("fcache check cache", &[]);
    sh("fcache check cache --repair; fcache check cache");
    mount.start();
    assert_holds("mnt/f", &bytes);
    assert_eq!(mount.count("crc_errors"), 0);
}

#[test]
fn check_and_rescue_refuse_a_folder_that_is_no_cache() {
    sandbox!();
    refused("fcache check cache", &["cache"]);
    refused("fcache rescue absent out", &["absent"]);
    assert!(names("cache").is_empty());
}

#[test]
fn rescue_copies_unwritten_data_out_with_no_origin() {
    sandbox!();
    let mut edited = put("origin/edited", 4 * MIB);
    put("origin/clean", 5000);
    let mount = Mount::new(HELD);
    read("mnt/clean");
    edit("mnt/edited", &mut edited, MIB, PAGE);
    let whole = put("mnt/a/whole", 300_000);
    sh("mv mnt/a mnt/b");
    mount.kill();

    let said = sh("rm -r origin; fcache rescue cache out 2>&1");
    assert_eq!(names("out"), ["b", "edited.partial"]);
    assert_holds("out/b/whole", &whole);
    assert!(read("out/edited.partial")[MIB..][..PAGE] == edited[MIB..][..PAGE]);
    assert!(said.contains(&MIB.to_string()), "no valid ranges in: {said}");
}

#[test]
fn check_and_rescue_tell_of_pending_changes_that_have_no_data() {
    sandbox!();
    sh("mkdir origin/d; cd origin/d; echo a >a; echo c >c");
    let mut mount = Mount::new(&format!("{HELD},exclusive"));
    for (change, words) in [
        ("mv mnt/d/a mnt/d/b", "rename d/a to d/b"),
        ("rm mnt/d/c", "remove d/c"),
        ("chmod 600 mnt/d/b", "of d/b"),
    ] {
        sh(change);
        mount.unmount_keeping_dirty();
        let said = sh("fcache check cache");
        assert!(said.contains("pending operation") && !said.contains("nothing"), "{said}");
        let said = sh("fcache rescue cache out");
        assert!(said.contains(words) && !said.contains("nothing"), "{said}");
        mount.start();
        mount.flush();
    }
    mount.unmount();
    assert!(sh("fcache check cache").contains("nothing is unwritten"));
    assert!(sh("fcache rescue cache out").contains("nothing in cache is unwritten"));
}

#[test]
fn rescue_goes_on_past_taken_names_and_replaces_nothing() {
    sandbox!();
    let mount = Mount::new(&format!("{HELD},exclusive"));
    sh("cd mnt; mkdir d; for name in a b d/c; do echo $name >$name; done; ln -s a link");
    mount.unmount_keeping_dirty();
    sh("mkdir out elsewhere; echo mine | tee out/a out/link; ln -s ../elsewhere out/d
        fcache rescue cache out | grep a.rescued-2");
    let found = sh("cd out; cat a link a.rescued-2 b d.rescued-2/c; readlink link.rescued-2");
    assert_eq!(found, "mine\nmine\na\nb\nd/c\na");
    assert!(names("elsewhere").is_empty());
}

#[test]
fn rescue_fails_for_a_file_that_does_not_fit_and_saves_the_others() {
    sandbox!();
    let mount = Mount::new(HELD);
    put("mnt/big", 2 * MIB);
    let small = ["a", "z"].map(|name| put(format!("mnt/{name}"), 5000));
    mount.unmount_keeping_dirty();
    sh("mkdir out; mount -t tmpfs -o size=1M tmpfs out");
    refused("fcache rescue cache out", &["out/big", "no space", "keep the cache"]);
    assert_eq!(names("out"), ["a", "z"]);
    assert!([read("out/a"), read("out/z")] == small);
}

#[test]
fn one_superblock_copy_is_enough_and_a_cache_with_none_is_not_formatted_over() {
    sandbox!();
    let copies = [0, 1].map(|copy| format!("cache/fcache-store/superblock.{copy}"));
    let mut mount = Mount::new(HELD);
    let bytes = put("mnt/f", MIB);
    for copy in &copies {
        mount.unmount_keeping_dirty();
        flip_byte(copy, 40);
        refused("fcache check cache", &["superblock"]);
        mount.start();
        assert_holds("mnt/f", &bytes);
    }
    mount.unmount_keeping_dirty();
    copies.iter().for_each(|copy| flip_byte(copy, 40));
    let before = Tree::of("cache");
    refused(&mount.command(""), &["superblock"]);
    Tree::of("cache").assert_same(&before);
}

#[test]
fn cache_of_a_newer_format_is_refused_and_left_alone() {
    sandbox!();
    let mount = Mount::new("");
    mount.unmount();
    for copy in ["superblock.0", "superblock.1"] {
        let path = format!("cache/fcache-store/{copy}");
        let mut frame = read(&path);
        let body_len = u32::from_le_bytes(frame[16..20].try_into().unwrap()) as usize;
        frame[12..16].copy_from_slice(&999_u32.to_le_bytes());
        let sum = crc32(&frame[12..28 + body_len]);
        frame[8..12].copy_from_slice(&sum.to_le_bytes());
        fs::write(path, frame).unwrap();
    }
    let before = Tree::of("cache");
    refused(&mount.command(""), &["newer", "999"]);
    refused("fcache check cache --repair", &["newer"]);
    Tree::of("cache").assert_same(&before);
}

fn crc32(bytes: &[u8]) -> u32 {
    let shift = |sum: u32, _| (sum >> 1) ^ ((sum & 1) * 0xedb8_8320);
    !bytes.iter().fold(!0, |sum, &byte| (0..8).fold(sum ^ u32::from(byte), shift))
}

#[test]
fn rescue_opens_no_copy_to_a_new_reader_and_lists_what_a_new_file_has_replaced() {
    sandbox!();
    sh("cd origin; mkdir -m 700 closed; touch old masked closed/f; chown :2002 masked
        chmod 600 masked; setfacl -m u:2003:r masked");
    let mount = Mount::new(&format!("{HELD},exclusive"));
    sh("cd mnt; echo secret | tee masked closed/f new; mv new old; rm old");
    mount.unmount_keeping_dirty();
    let said = sh("mkdir -p open/closed; fcache rescue cache open");
    assert!(said.contains("not in the copy: remove old"), "{said}");
    sh("fcache rescue cache private");
    let modes = sh("stat -c %a {open,private}/{masked,closed/f} private | xargs");
    assert_eq!(modes, "600 600 600 644 700");
}
