//! Settings by path, from `rules=FILE`.

use std::fs;
use std::os::unix::fs::FileExt;

use crate::rig::*;

/// Nothing is written back unless something asks for it.
fn mount_with(rules: &str, options: &str) -> Mount {
    fs::write("rules", rules).unwrap();
    Mount::new(&format!("writeback_delay=1d,dirty_percent=100,rules=rules,{options}"))
}

fn dirty_bytes(path: &str) -> u64 {
    json_xattr(path, "user.fcache.file")["dirty_bytes"].as_u64().unwrap()
}

#[test]
fn nocache_keeps_data_out_however_it_comes() {
    sandbox!();
    for mode in ["writethrough", "writeback", "writeback,journal=data"] {
        let film = put("origin/d/film.mkv", 3 * MIB);
        (0..8).for_each(|number| drop(put(format!("origin/d/{number}.txt"), 5000)));
        let mount = mount_with("*.mkv nocache", &format!("mode={mode}"));
        sh("cat mnt/d/*.txt >/dev/null");
        assert_holds("mnt/d/film.mkv", &film);
        let written = put("mnt/d/new.mkv", MIB);
        assert_eq!(dirty_bytes("mnt/d/new.mkv") > 0, mode != "writethrough");
        put("mnt/d/download.part", MIB);
        mount.flush();
        sh("mv mnt/d/download.part mnt/d/download.mkv");
        let said = sh("fcache warm mnt/d 2>&1");
        assert!(said.contains("2 other files") && said.contains("line 1 of the rules"), "{said}");
        refused("fcache warm mnt/d/film.mkv", &["film.mkv", "line 1"]);
        wait_until("only the texts are cached", || mount.count("cached_bytes") < 100 * KIB);
        assert_holds("mnt/d/new.mkv", &written);

        sh("mv mnt/d/film.mkv mnt/d/film");
        assert_holds("mnt/d/film", &film);
        assert_eq!(cached_bytes("mnt/d/film"), 3 * MIB);
        mount.unmount();
        sh("rm -r origin/* cache/*");
    }
}

#[test]
fn each_path_is_written_in_its_own_mode() {
    sandbox!();
    sh("mkdir origin/scratch");
    for (rules, options) in [
        ("/scratch/ mode=writeback\n*.db mode=writethrough", ""),
        ("/scratch/ mode=writeback\n*.db mode=writethrough", "exclusive"),
        (
            "/ mode=writearound\n/scratch/ mode=writeback\n*.db mode=writearound",
            "mode=writeback,exclusive",
        ),
    ] {
        let mount = mount_with(rules, options);
        mount.try_out_origin();
        for path in ["direct", "scratch/x.db"] {
            let bytes = put(format!("mnt/{path}"), 9000);
            assert_holds(format!("origin/{path}"), &bytes);
        }
        sh("mkdir mnt/scratch/d");
        let [a, b, c, d] =
            ["a", "b", "c", "d/f"].map(|name| put(format!("mnt/scratch/{name}"), 9000));
        assert_eq!(mount.count("dirty_files"), 4);

        // What gets a path that is written through is on the origin when the call returns.
        let file = open("mnt/scratch/a");
        sh("cd mnt; mv scratch/a a; ln scratch/b b; mv scratch/d d");
        for (path, bytes) in [("a", &a), ("b", &b), ("d/f", &d)] {
            assert_holds(format!("origin/{path}"), bytes);
        }
        file.write_all_at(b"new", 0).unwrap();
        sh("echo more >>mnt/scratch/b; cmp mnt/a origin/a; cmp mnt/b origin/b");
        drop(file);
        sh("mv mnt/a mnt/scratch/a; echo more >>mnt/scratch/a");
        assert!(dirty_bytes("mnt/scratch/a") > 0);

        mount.set("mode=cleaner");
        sh("echo more >>mnt/scratch/a; cmp mnt/scratch/a origin/scratch/a");
        mount.wait_until_clean();
        assert_holds("origin/scratch/c", &c);
        mount.assert_drains();
        sh("rm -r mnt/{b,d,direct} mnt/scratch/*");
        mount.unmount();
    }
}

#[test]
fn each_path_is_trusted_for_its_own_ttl() {
    sandbox!();
    sh(
        "mkdir -p origin/books/shelf; for f in books/a books/b books/x.log books/shelf/c top; do echo old >origin/$f; done",
    );
    let mount = mount_with("/books/ ttl=1d\n*.log ttl=0", "ttl=0");
    sh(
        "ls -lR mnt; cat mnt/books/{a,b,x.log,shelf/c} mnt/top; test ! -e mnt/books/y.log -a ! -e mnt/books/y",
    );
    sh("cd origin; for f in books/a books/x.log books/y.log books/y top; do echo newer >$f; done");
    assert_eq!(
        sh("cd mnt; cat books/a books/x.log books/y.log top | xargs").trim(),
        "old newer newer newer"
    );
    sh("test ! -e mnt/books/y");

    // The kernel must not go on trusting what has moved to a path with a shorter one.
    sh("mv mnt/books/b mnt/books/shelf mnt/; echo newer | tee origin/b origin/shelf/c");
    wait_until("the changes show", || sh("cat mnt/b mnt/shelf/c") == "newer\nnewer");
    mount.set("rules=");
    assert_eq!(sh("cat mnt/books/a"), "newer");
    wait_until("the new name shows", || attempt("cat mnt/books/y").out.trim() == "newer");
}

#[test]
fn rules_change_live_and_a_wrong_file_changes_nothing() {
    sandbox!();
    put("origin/a.mkv", MIB);
    put("origin/d/b.pdf", MIB);
    let mut mount = mount_with("/ mode=writeback", "");
    sh("cat mnt/a.mkv mnt/d/b.pdf >/dev/null; echo new >mnt/new");
    mount.unmount_keeping_dirty();
    mount.start();

    fs::write("rules", "*.mkv nocache\n\n*.pdf pinned\n").unwrap();
    refused("fcache set mnt policy=lru rules=rules", &["rules, line 3", "pinned"]);
    refused("fcache set mnt rules=absent", &["absent", "no such file"]);
    refused("fcache set mnt rules=mnt/new", &["inside the mount point"]);
    // The next daemon gets the rules that are in force, not those of the file.
    mount.restart();
    sh("echo more >>mnt/new");
    assert_eq!((cached_bytes("mnt/a.mkv"), dirty_bytes("mnt/new") > 0), (MIB, true));
    assert_eq!(mount.state("policy"), "default");

    fs::write("rules", "*.mkv nocache\n*.pdf pin\n").unwrap();
    mount.set("rules=rules");
    assert_eq!(cached_bytes("mnt/a.mkv"), 0);
    wait_until("the new rules hold", || mount.count("pinned_bytes") == MIB);
    mount.wait_until_clean();
    assert!(xattr("mnt", "user.fcache.rules").unwrap().ends_with("/rules"));

    mount.unmount();
    mount.start_with("rules=");
    wait_until("nothing is pinned", || mount.count("pinned_bytes") == 0);
}

#[test]
fn rules_that_a_mount_cannot_follow_are_refused() {
    sandbox!();
    sh(
        "printf '\\n/a/ mode=writeback\\n' >back; echo '/a/ mode=writethrough' >through; echo a >bad",
    );
    let mount = |options: &str| format!("fcache mount $PWD/origin $PWD/mnt -o {options}");
    refused(&mount("cache=cache,rules=bad"), &["bad, line 1", "no setting"]);
    refused(&mount("rules=back"), &["cache=DIR"]);
    refused(&mount("cache=absent,rules=back"), &["absent", "does not exist"]);
    let options = "cache=cache,mode=writeback,exclusive,writeback_cache,rules=through";
    refused(&mount(options), &["line 1", "writeback_cache"]);
}

#[test]
fn fsync_on_a_path_that_is_written_through_finds_its_folder_moved_on_the_origin() {
    sandbox!();
    sh("mkdir origin/{live,stage}; echo old >origin/live/x.db; echo new >origin/stage/x.db");
    let _mount = mount_with("*.db mode=writethrough", "mode=writeback,exclusive");
    sh("cd mnt; mv live old; mv stage live; echo newer >>live/x.db; sync live/x.db");
    assert_eq!(sh("cat origin/live/x.db"), "new\nnewer");
}

#[test]
fn new_ttl_reaches_a_name_that_was_missing_under_exclusive() {
    sandbox!();
    let mount = mount_with("", "exclusive");
    sh("ls mnt; test ! -e mnt/new; echo '* ttl=0' >rules");
    mount.set("rules=rules");
    sh("touch origin/new");
    wait_until("it shows", || fs::exists("mnt/new").unwrap());
}
