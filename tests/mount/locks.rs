//! `locks=origin`: two mounts with caches of their own stand for two machines.

use std::fs;

use rustix::process::Signal;

use crate::rig::*;

fn two_machines(options: &str) -> [Mount; 2] {
    let options = format!("{options},locks=origin,ttl=1h");
    [Mount::new(&options), Mount::at("origin", "cache2", "mnt2", &options)]
}

/// `locked(start, length)` asks the origin whether anyone holds a lock in a range.
const PROBE: &str = "
    def locked(start, length, kind=fcntl.LOCK_EX):
        with open('origin/f', 'r+') as file:
            return bool(refusal(lambda: fcntl.lockf(file, kind | fcntl.LOCK_NB, length, start)))";

#[test]
fn two_machines_count_under_a_lock_in_each_mode() {
    sandbox!();
    for mode in ["mode=writethrough", HELD, "mode=writeback,journal=data"] {
        sh("printf 000 >origin/n");
        let mounts = two_machines(mode);
        // The size stays the same, and so may the second.
        let count = |point, lock| {
            python(&format!(
                "
                file = os.open('{point}/n', os.O_RDWR); mapping = mmap.mmap(file, 0)
                for round in range(40):
                    fcntl.{lock}(file, fcntl.LOCK_EX)
                    if round % 2: mapping[:] = b'%03d' % (int(mapping[:]) + 1)
                    else: os.pwrite(file, b'%03d' % (int(os.pread(file, 3, 0)) + 1), 0)
                    fcntl.{lock}(file, fcntl.LOCK_UN)"
            ))
        };
        for lock in ["flock", "lockf"] {
            let jobs = ["mnt", "mnt", "mnt2"].map(|point| Job::start(&count(point, lock)));
            jobs.into_iter().for_each(|job| drop(job.succeed()));
        }
        assert_eq!(sh("cat origin/n"), "240");
        mounts.iter().for_each(Mount::unmount);
        assert_eq!(names("origin"), ["n"]);
    }
}

#[test]
fn two_machines_share_a_database() {
    sandbox!();
    for (mode, journal) in [
        ("mode=writethrough", "delete"),
        (HELD, "delete"),
        ("mode=writethrough", "persist"),
        (HELD, "persist"),
    ] {
        sh("rm -rf origin/* cache/* cache2; sqlite3 origin/db 'create table t(x)'");
        let mounts = two_machines(mode);
        sh(&format!(
            "insert() {{ for n in {{1..40}}; do echo 'insert into t values(randomblob(900));'; done |
                sqlite3 -bail -cmd '.timeout 60000' -cmd 'pragma journal_mode={journal}' $1/db; }}
            insert mnt & insert mnt2; wait $!"
        ));
        for place in ["mnt", "mnt2", "origin"] {
            assert_eq!(
                sh(&format!("sqlite3 {place}/db 'pragma integrity_check; select count(*) from t'")),
                "ok\n80"
            );
        }
        mounts.iter().for_each(Mount::unmount);
        assert!(!mounts[0].log().contains("conflict"));
    }
}

#[test]
fn locks_have_their_posix_meaning_on_the_origin() {
    sandbox!();
    put("origin/f", 100);
    let _mount = Mount::new("mode=writeback,locks=origin");
    sh(&python(&format!(
        "{PROBE}
    reader, writer = open('mnt/f'), open('mnt/f', 'r+')
    fcntl.lockf(reader, fcntl.LOCK_SH, 10, 0); fcntl.lockf(writer, fcntl.LOCK_EX, 10, 5)
    assert locked(0, 1) and not locked(0, 5, fcntl.LOCK_SH) and locked(5, 1, fcntl.LOCK_SH) and not locked(15, 0)
    fcntl.lockf(writer, fcntl.LOCK_UN, 2, 7)
    assert not locked(7, 2) and locked(9, 1)
    if os.fork() == 0:
        asked = struct.pack('hhqqi', fcntl.F_RDLCK, 0, 9, 0, 0)
        found = struct.unpack('hhqqi', fcntl.fcntl(reader, fcntl.F_GETLK, asked))
        os._exit(found[:4] != (fcntl.F_WRLCK, 0, 9, 6) or not refusal(lambda: fcntl.lockf(writer, fcntl.LOCK_EX | fcntl.LOCK_NB)))
    assert os.wait()[1] == 0 and locked(0, 1)
    open('mnt/f').close()
    assert not locked(0, 0)

    fcntl.fcntl(writer, fcntl.F_OFD_SETLK, struct.pack('hhqqi', fcntl.F_WRLCK, 0, 0, 0, 0))
    reader.close()
    assert locked(1 << 40, 1)
    writer.close()
    while locked(0, 0): time.sleep(0.005)"
    )));
    sh("for n in {1..20}; do flock -n mnt/f sh -c '! flock -n origin/f true'; done");
}

#[test]
fn a_wait_for_a_lock_ends_with_a_signal_or_the_death_of_the_holder() {
    sandbox!();
    sh("touch origin/f");
    let _mounts = two_machines(HELD);
    let mut holder = Job::start(&python(
        "
        file = open('mnt2/f', 'wb', 0); fcntl.lockf(file, fcntl.LOCK_EX); file.write(b'last words')
        meet('held'); time.sleep(1000)",
    ));
    holder.meet("held", || {});
    let mut waiter = Job::start(&python(
        "
        file = open('mnt/f', 'rb'); signal.signal(signal.SIGALRM, lambda *_: None); signal.alarm(1)
        asked = struct.pack('hhqqi', fcntl.F_RDLCK, 0, 0, 0, 0); libc = ctypes.CDLL(None, use_errno=True)
        assert libc.fcntl(file.fileno(), fcntl.F_SETLKW, asked) < 0 and ctypes.get_errno() == errno.EINTR
        meet('interrupted')
        fcntl.lockf(file, fcntl.LOCK_SH); print(file.read().decode())",
    ));
    waiter.meet("interrupted", || {});
    holder.process().signal(Signal::KILL);
    assert_eq!(waiter.succeed(), "last words");
}

#[test]
fn locks_stay_on_the_origin_while_daemons_change() {
    sandbox!();
    sh("touch origin/f origin/g");
    let mut mount = Mount::new("mode=writeback,locks=origin,respawn");
    let mut holder = Job::start(&python(
        "
        file, whole = open('mnt/f', 'r+'), open('mnt/g')
        fcntl.lockf(file, fcntl.LOCK_EX, 10, 0); fcntl.flock(whole, fcntl.LOCK_EX)
        meet('held'); fcntl.lockf(file, fcntl.LOCK_UN); whole.close(); meet('released')",
    ));
    let mut waiters = Vec::new();
    holder.meet("held", || {
        let can_resend = !kernel_lacks("handing over a wait for a lock", [6, 9]);
        waiters.push(Job::start(&python("fcntl.lockf(open('origin/f', 'r+'), fcntl.LOCK_EX)")));
        waiters.push(Job::start("flock origin/g true"));
        waiters.extend(can_resend.then(|| Job::start("flock mnt/g true")));
        wait_until("they wait", || {
            fs::read_to_string("/proc/locks").unwrap().matches("->").count() >= 2
        });
        mount.crash();
        mount.restart();
        assert!(!waiters.iter_mut().any(Job::is_finished));
    });
    holder.meet("released", || waiters.into_iter().for_each(|waiter| drop(waiter.succeed())));
    holder.succeed();
}

#[test]
fn a_lock_that_the_origin_cannot_take_is_an_error() {
    sandbox!();
    sh("touch origin/f");
    let mut origin = Sshfs::new();
    let mount = Mount::new("locks=origin");
    let refusals = python(
        "file = open('mnt/f', 'r+'); print(*(refusal(lambda: lock(file, fcntl.LOCK_EX)) for lock in (fcntl.flock, fcntl.lockf)))",
    );
    assert_eq!(sh(&refusals), format!("{0} {0}", libc::ENOLCK));
    sh("cat mnt/f");
    origin.disconnect();
    sh("fails flock -n mnt/f true");
    refused(&mount.command("passthrough"), &["locks=origin", "passthrough"]);
    refused("fcache set mnt locks=local", &["locks", "live"]);
}
