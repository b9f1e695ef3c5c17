//! `start_offline`: mounting while the origin is away.

use crate::rig::*;

const LAPTOP: &str = "mode=writeback,exclusive,start_offline,origin_timeout=1";

#[test]
fn pinned_files_are_read_and_saved_whichever_way_the_origin_is_away() {
    sandbox!();
    sh("mkdir origin/home; echo 0 >origin/home/notes");
    let mut origin = Sshfs::new();
    let mut mount = Mount::at("origin/home", "cache", "mnt", LAPTOP);
    mount.try_out_origin();
    sh("fcache warm --pin mnt");
    const HUNG: usize = 2;
    type Step = fn(&mut Sshfs);
    let ways: [(Step, Step); 3] = [
        (Sshfs::unmount, |origin| *origin = Sshfs::connect()),
        (Sshfs::disconnect, Sshfs::remount),
        (|origin| origin.hang(), |origin| origin.resume()),
    ];
    for (round, (leave, come_back)) in ways.into_iter().enumerate() {
        sh("fcache warm --pin mnt");
        mount.unmount();
        leave(&mut origin);
        within(10, || mount.start());
        assert_eq!(mount.state("origin_state"), "offline");
        sh("cd mnt; echo $(($(cat notes) + 1)) >notes.new; mv notes.new notes");
        if round == HUNG {
            refused("fcache restart mnt", &["waiting for the origin"]);
        } else {
            mount.restart();
        }
        sh("touch mnt/more; rm mnt/more");
        come_back(&mut origin);
        mount.wait_for("origin_state", "online");
        mount.flush();
        assert_eq!(sh("ls server/home; cat server/home/notes"), format!("notes\n{}", round + 1));
    }
}

#[test]
fn the_bare_mount_point_is_never_taken_for_the_origin() {
    sandbox!();
    let command = |also| format!("fcache mount origin mnt -o cache=cache,size=64M,{LAPTOP}{also}");
    refused(&command(""), &["nothing mounted", "mount the origin first"]);
    assert!(names("cache").is_empty());

    let disk = Disk::ext4("origin", 16);
    let mut mount = Mount::new(LAPTOP);
    sh("echo kept >mnt/f; ls mnt");
    mount.unmount();
    disk.unmount();
    refused(&command(",origin_moved"), &["nothing mounted"]);
    sh("echo stray >origin/f");
    mount.start();
    sh(
        "echo more >>mnt/f; echo new >mnt/g; fails fcache flush mnt; mount -t tmpfs other origin; fails fcache flush mnt",
    );
    assert!(names("origin").is_empty());
    sh("umount origin");
    assert_eq!(sh("ls origin; cat origin/f mnt/f"), "f\nstray\nkept\nmore");
    disk.mount();
    mount.wait_for("origin_state", "online");
    mount.assert_drains();
    assert_eq!(sh("cat origin/f origin/g"), "kept\nmore\nnew");
}
