//! `fcache restart` and `respawn`: what programs hold goes on under the next daemon.

use std::fs;
use std::io::Write;

use rustix::process::Signal;

use crate::rig::*;

const MODES: [&str; 4] = [
    "mode=writethrough",
    HELD,
    "mode=writeback,exclusive,writeback_delay=1d",
    "mode=writeback,journal=data",
];

/// Runs `test` with a restart and with a kill, in each mode.
fn at_each_takeover(options: &str, test: impl Fn(&mut Mount, fn(&mut Mount))) {
    let ways = [("", Mount::restart as fn(&mut Mount)), ("respawn", Mount::crash)];
    for (mode, (also, replace)) in MODES.iter().flat_map(|mode| ways.map(|way| (mode, way))) {
        let mut mount = Mount::new(&format!("{mode},{also},{options}"));
        test(&mut mount, replace);
        mount.assert_drains();
        mount.unmount();
        sh("find origin/ cache -mindepth 1 -delete");
    }
}

#[test]
fn open_files_mappings_working_directories_and_locks_go_on() {
    sandbox!();
    // The kernel may be writing a dirty page when the daemon is killed.
    let must_flush = u8::from(kernel_lacks("a mapping that is dirty at a kill", [6, 9]));
    at_each_takeover("", |mount, replace| {
        sh("mkdir -p origin/old/deep; seq 50000 >origin/old/cold");
        let mut program = Job::start(&python(&format!(
            "
            cold = open('mnt/old/cold')
            os.mkdir('mnt/new'); os.rename('mnt/old', 'mnt/new/moved'); os.chdir('mnt/new/moved/deep')
            log = os.open('log', os.O_CREAT | os.O_WRONLY | os.O_APPEND); os.write(log, b'1')
            sealed = os.open('sealed', os.O_CREAT | os.O_RDWR, 0o444); os.write(sealed, b'1' * 8192)
            mapping = mmap.mmap(sealed, 0); mapping[0] = ord('2')
            fcntl.flock(log, fcntl.LOCK_EX)
            listing, pinned, inode = os.scandir('..'), os.open('log', os.O_PATH), os.fstat(log).st_ino
            for round in range(2):
                if {must_flush}: mapping.flush()
                meet('replace')
                os.write(log, b'2'); mapping[4096 + round] = ord('3')
            assert refusal(lambda: fcntl.flock(open('log'), fcntl.LOCK_EX | fcntl.LOCK_NB)) == errno.EAGAIN
            assert len(cold.readlines()) == 50000 and sorted(entry.name for entry in listing) == ['cold', 'deep']
            assert os.fstat(pinned).st_ino == os.stat('log').st_ino == inode
            assert os.getcwd().endswith('/mnt/new/moved/deep')
            mapping.flush(); os.fsync(log); os.close(log)",
        )));
        (0..2).for_each(|_| program.meet("replace", || replace(mount)));
        program.succeed();
        mount.flush();
        assert_eq!(sh("cd origin/new/moved/deep; cat log; tr -d 1 <sealed"), "122233");
    });
}

#[test]
fn unlinked_files_keep_their_bytes_and_then_leave_nothing() {
    sandbox!();
    at_each_takeover("ttl=0", |mount, replace| {
        sh("seq 50000 >origin/cold");
        let mut program = Job::start(&python(
            "
            cold, written = open('mnt/cold', 'rb'), open('mnt/written', 'w+b', 0)
            unnamed = os.open('mnt', os.O_TMPFILE | os.O_RDWR); os.write(unnamed, b'a')
            os.mkfifo('mnt/fifo'); fifo = os.open('mnt/fifo', os.O_RDWR)
            written.write(b'a' * 300000)
            for name in ('cold', 'written', 'fifo'): os.unlink(f'mnt/{name}')
            for _ in range(2):
                meet('replace')
                written.write(b'b'); os.write(unnamed, b'b')
            for file in (written.fileno(), unnamed): os.posix_fadvise(file, 0, 0, os.POSIX_FADV_DONTNEED)
            assert os.pread(written.fileno(), 400000, 0) == b'a' * 300000 + b'bb'
            assert len(cold.readlines()) == 50000 and os.fstat(fifo).st_nlink == 0
            os.link(f'/proc/self/fd/{unnamed}', 'mnt/named', src_dir_fd=unnamed, follow_symlinks=True)",
        ));
        (0..2).for_each(|_| program.meet("replace", || replace(mount)));
        program.succeed();
        mount.flush();
        assert_eq!(sh("ls -A origin; cat origin/named"), "named\nabb");
        wait_until("only the named file is cached", || mount.count("cached_bytes") <= PAGE);
        assert!(!sh(&format!("readlink {}/*", mount.standby().path("fd"))).contains("/origin/"));
    });
}

#[test]
fn bind_mounts_in_a_container_go_on() {
    sandbox!();
    at_each_takeover("", |mount, replace| {
        sh("mkdir -p origin/volume inside; echo old >origin/config; touch inside/config");
        let script =
            python("meet('replace'); open('inside/new', 'w').write(open('config').read())");
        fs::write("program", script).unwrap();
        let mut container = Job::start(
            "touch config; exec unshare --mount bash -ec \
            'mount --bind mnt/volume inside; mount --bind mnt/config config; umount -i mnt; . program'",
        );
        container.meet("replace", || replace(mount));
        container.succeed();
        assert_eq!(sh("cat mnt/volume/new"), "old");
    });
}

#[test]
fn a_handle_keeps_the_rights_of_its_opener() {
    sandbox!();
    sh("chmod 777 . origin");
    at_each_takeover("", |mount, replace| {
        sh("install -g 500 -m 660 /dev/null origin/shared");
        let program = python(
            "
            shared = open('mnt/shared', 'wb', 0)
            own = os.open('mnt/own', os.O_CREAT | os.O_WRONLY, 0o444)
            meet('replace')
            shared.write(b'shared'); os.write(own, b'own'); os.fsync(own)",
        );
        let mut program = Job::start(&as_user(7, &[500], &program));
        program.meet("replace", || replace(mount));
        program.succeed();
        mount.flush();
        assert_eq!(sh("cd origin; cat shared own; stat -c ' %u %a' own"), "sharedown 7 444");
    });
}

#[test]
fn an_append_goes_behind_what_others_have_appended() {
    sandbox!();
    at_each_takeover("ttl=0", |mount, replace| {
        sh("printf start, >origin/log");
        let mut log = fs::File::options().append(true).open("mnt/log").unwrap();
        log.write_all(b"one,").unwrap();
        mount.flush();
        replace(mount);
        // With `exclusive` nobody else writes.
        let theirs = if sh("getfattr -n user.fcache.exclusive --only-values mnt") == "1" {
            ""
        } else {
            "theirs,"
        };
        sh(&format!("printf '{theirs}' >>origin/log"));
        log.write_all(b"two").unwrap();
        drop(log);
        mount.flush();
        assert_eq!(sh("cat origin/log"), format!("start,one,{theirs}two"));
    });
}

#[test]
fn a_file_stays_open_below_a_directory_that_was_closed_to_its_user() {
    sandbox!();
    sh("chmod 777 .");
    at_each_takeover("", |mount, replace| {
        sh("mkdir origin/dir; seq 50000 >origin/dir/f; chmod 666 origin/dir/f");
        let program = python(
            "
            file = os.open('mnt/dir/f', os.O_RDWR)
            meet('replace')
            assert os.pread(file, 6, 288888) == b'50000\\n'
            os.pwrite(file, b'x', 0); os.fsync(file)",
        );
        let mut program = Job::start(&as_user(2001, &[], &program));
        program.meet("replace", || {
            sh("chmod 700 mnt/dir");
            replace(mount);
        });
        program.succeed();
        mount.flush();
        assert_eq!(sh("head -1 origin/dir/f"), "x");
    });
}

#[test]
fn outside_changes_and_live_options_outlast_the_daemon() {
    sandbox!();
    let mut mount = Mount::new("respawn,ttl=1h");
    sh("echo old >origin/f");
    let file = open("mnt/f");
    assert_eq!(read_at(&file, 0, 3), b"old");
    mount.set("mode=writearound size=32M");
    mount.crash();
    mount.restart();
    assert_eq!(xattr("mnt", "user.fcache.size").unwrap(), (32 * MIB).to_string());
    assert_eq!(mount.state("mode"), "writearound");
    sh("echo newer >origin/f");
    mount.set("ttl=0");
    assert_eq!(read_at(&file, 0, 5), b"newer");
}

#[test]
fn a_restart_keeps_the_cache_warm_and_needs_no_origin() {
    sandbox!();
    let bytes = put("origin/f", MIB);
    let mut origin = Sshfs::new();
    let mut mount = Mount::new(HELD);
    assert_holds("mnt/f", &bytes);
    sh("echo unwritten >mnt/g");
    origin.unmount();
    mount.restart();
    assert_holds("mnt/f", &bytes);
    assert!(names("origin").is_empty());
    let _origin = Sshfs::connect();
    mount.wait_for("origin_state", "online");
    mount.flush();
    assert_eq!(sh("cat server/g"), "unwritten");
}

#[test]
fn passthrough_handles_keep_their_version() {
    sandbox!();
    if kernel_lacks("passthrough", [6, 9]) {
        return;
    }
    let (old, kept) = (put("origin/f", MIB), put("origin/kept", MIB));
    let mut mount = Mount::new("respawn,passthrough");
    sh("fcache warm mnt");
    let [file, other] = ["mnt/f", "mnt/kept"].map(|path| fs::File::open(path).unwrap());
    let inode = sh("stat -c %i mnt/kept");
    mount.crash();
    assert_holds("mnt/kept", &kept);
    assert_eq!(sh("stat -c %i mnt/kept"), inode);
    let mut new = old.clone();
    edit("mnt/f", &mut new, 0, PAGE);
    let writer = open("mnt/f");
    mount.restart();
    sh("fcache evict mnt");
    assert_eq!(mount.growth("read_hits", || assert!(read_at(&file, 0, MIB) == old)), 0);
    assert!(read_at(&other, 0, MIB) == kept && read_at(&writer, 0, MIB) == new);
    assert_holds("mnt/f", &new);
}

#[test]
fn a_program_that_cannot_take_over_leaves_the_mount_working() {
    sandbox!();
    let mut mount = Mount::new(HELD);
    let (file, old) = (fs::File::create("mnt/f").unwrap(), mount.count("pid"));
    // The command is run from a file that is then replaced, as by a faulty upgrade.
    let restart_with = |script: &str| {
        fs::write("script", format!("#!/bin/sh\n{script}\n")).unwrap();
        "chmod +x script; cp bin/fcache new; cp script 'new (deleted)'
        { rm new; /proc/self/fd/3 restart mnt; } 3<new"
    };
    refused(restart_with("echo 'too old' >&2; exit 2"), &["not restarted", "too old"]);
    assert_eq!(mount.count("pid"), old);
    refused(restart_with(r#"test "${3:-}" = --trial"#), &["the earlier program goes on"]);
    std::io::Write::write_all(&mut &file, b"still open").unwrap();
    drop(file);
    mount.restart();
    mount.assert_drains();
}

#[test]
fn a_restart_is_refused_where_it_cannot_work() {
    sandbox!();
    let origin = Sshfs::new();
    let mut mount = Mount::new("origin_timeout=1");
    refused("unshare --mount fcache restart mnt", &["mount namespace"]);
    refused(&as_user(7, &[], "fcache restart mnt"), &["permission denied"]);
    origin.hang();
    sh("fails mkdir mnt/late");
    refused("fcache restart mnt", &["waiting for the origin"]);
    assert_eq!(mount.state("origin_state"), "offline");
    origin.resume();
    mount.wait_for("origin_state", "online");
    mount.restart();
    refused(&mount.command("respawn,foreground"), &["respawn", "foreground"]);
}

#[test]
fn root_restarts_the_mount_of_a_user() {
    sandbox!();
    sh(
        "mknod -m 666 /run/fuse c 10 229; mount --bind /run/fuse /dev/fuse; chown 7 origin cache mnt",
    );
    let user = |script| sh(&as_user(7, &[], script));
    user(
        "fcache mount origin mnt -o cache=cache,size=64M,mode=writeback,respawn; echo mine >mnt/f",
    );
    let pid = "getfattr --only-values -n user.fcache.status mnt | grep -oP '^pid=\\K\\d+'";
    let first = user(pid);
    sh("fcache restart mnt");
    let second = user(pid);
    assert!(first != second && sh(&format!("stat -c %u /proc/{second}")) == "7");
    sh(&format!("kill -9 {second}; while test -e /proc/{second}; do sleep 0.01; done"));
    user("fcache restart mnt; fcache umount mnt");
    assert_eq!(sh("cat origin/f"), "mine");
}

#[test]
fn a_daemon_that_keeps_dying_is_given_up_and_loses_nothing() {
    sandbox!();
    let mut mount = Mount::new(&format!("{HELD},respawn"));
    sh("echo unwritten >mnt/f; mv cache/fcache-store aside");
    sh("touch cache/fcache-store");
    mount.daemon().signal(Signal::KILL);
    mount.wait_for_log("giving up");
    wait_until("the mount is dead", || {
        fs::metadata("mnt/absent").is_err_and(|error| error.raw_os_error() == Some(libc::ENOTCONN))
    });
    sh("rm cache/fcache-store; mv aside cache/fcache-store");
    mount.start();
    assert_eq!(sh("cat mnt/f"), "unwritten");

    // Each of these dies as soon as it serves.
    fs::write("log", "").unwrap();
    sh(&python(
        "
        import json
        while 'giving up' not in open('log').read():
            refusal(lambda: os.kill(json.loads(os.getxattr('mnt', 'user.fcache.stats'))['pid'], 9))",
    ));
    mount.start();
    mount.assert_drains();
}

#[test]
fn a_standby_that_is_killed_is_replaced_and_told_everything() {
    sandbox!();
    let bytes = put("origin/f", MIB);
    let mut mount = Mount::new("respawn");
    let file = fs::File::open("mnt/f").unwrap();
    fs::remove_file("mnt/f").unwrap();
    mount.standby().signal(Signal::KILL);
    mount.wait_for_log("another takes its place");
    wait_until("it holds the connection", || {
        attempt(&format!("readlink {}/*", mount.standby().path("fd"))).out.contains("/dev/fuse")
    });
    mount.crash();
    assert!(read_at(&file, 0, MIB) == bytes);
    drop(file);
    let standby = mount.standby();
    mount.unmount();
    standby.wait_for_exit();
}

/// Leaves a thread of the daemon in a notice that waits for the answer to a request. Returns the
/// program that has made that request.
fn wedge(origin: &Sshfs) -> Job {
    sh("fails test -e mnt/absent");
    origin.hang();
    let caller = Job::start("exec mkdir mnt/new");
    wait_until("it waits", || {
        fs::read_to_string(caller.process().path("wchan")).unwrap().contains("request_wait")
    });
    sh("fcache set mnt ttl=30m");
    caller
}

#[test]
fn a_dead_daemon_leaves_nobody_hanging() {
    sandbox!();
    let origin = Sshfs::new();
    let mut mount = Mount::new("ttl=1h");
    let caller = wedge(&origin);
    mount.daemon().signal(Signal::KILL);
    within(5, || assert_eq!(caller.finish().code, Some(1)));
    origin.resume();
    mount.start();
    sh("mkdir -p mnt/new");
}

#[test]
fn the_next_daemon_answers_the_request_that_a_notice_of_the_dead_one_waits_for() {
    sandbox!();
    if kernel_lacks("resending requests", [6, 9]) {
        return;
    }
    let origin = Sshfs::new();
    let mount = Mount::new("ttl=1h,respawn");
    let caller = wedge(&origin);
    mount.daemon().signal(Signal::KILL);
    origin.resume();
    caller.succeed();
    mount.daemon().wait_for_exit();
    assert_eq!(names("server"), ["new"]);
}

#[test]
fn a_busy_cache_is_refused_with_the_name_of_who_holds_it() {
    sandbox!();
    let mount = Mount::new("");
    let (daemon, again) = (format!("process {}", mount.count("pid")), mount.command(""));
    refused("fcache check cache", &["in use", &daemon]);
    let holds = |script: &str| {
        let job = Job::start(script);
        wait_until("it sleeps", || {
            fs::read_to_string(job.process().path("comm")).unwrap() == "sleep\n"
        });
        job
    };
    let (user, container) =
        (holds("cd mnt; exec sleep 1000"), holds("exec unshare --mount sleep 1000"));
    mount.detach();
    refused(&again, &[&daemon, "mount namespace of process", "(sleep)", "nsenter"]);
    container.process().signal(Signal::KILL);
    container.finish();
    refused(&again, &["detached", "(sleep)"]);
    user.process().signal(Signal::KILL);
    user.finish();
    sh(&again);
}
