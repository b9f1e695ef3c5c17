//! Signals to programs that wait for a silent origin, or for room.

use std::fs;

use rustix::process::Signal;

use crate::rig::*;

/// `ends(call)` gives the error with which an alarm ends a call, within a second of that alarm.
const ALARM: &str = "
    libc = ctypes.CDLL(None, use_errno=True)
    signal.signal(signal.SIGALRM, lambda *_: None)
    slowness = int(os.environ.get('FCACHE_TEST_SLOWNESS', 1))
    def ends(call):
        signal.setitimer(signal.ITIMER_REAL, 0.3); began = time.monotonic()
        assert call() < 0 and time.monotonic() - began < 1.3 * slowness, time.monotonic() - began
        return ctypes.get_errno()";

fn wait_until_blocked(job: &Job) {
    wait_until("the program waits", || {
        fs::read_to_string(job.process().path("wchan")).unwrap().contains("request_wait")
    });
}

#[test]
fn a_caught_signal_ends_each_wait_and_eintr_means_that_nothing_changed() {
    sandbox!();
    let bytes = put("origin/f", MIB);
    sh("mkdir origin/unlisted origin/d; cp origin/f origin/cold");
    let origin = Sshfs::new();
    let mount = Mount::new("ttl=1h,readahead=0,origin_timeout=10m");
    let mut program = Job::start(&python(&format!(
        "{ALARM}
    file, cold, buffer = os.open('mnt/f', os.O_RDWR), os.open('mnt/cold', os.O_RDONLY), bytes(4096)
    os.stat('mnt/unlisted'); os.listdir('mnt/d')
    meet('hang')
    assert ends(lambda: libc.open(b'mnt/unlisted', os.O_RDONLY)) == errno.EINTR
    assert ends(lambda: libc.read(cold, buffer, 4096)) == errno.EINTR
    assert ends(lambda: libc.fsync(file)) == errno.EINTR
    assert ends(lambda: libc.write(file, b'never', 5)) == errno.EINTR
    assert ends(lambda: libc.mkdir(b'mnt/d/begun', 0o755)) in (errno.EINTR, errno.EIO)
    print(ctypes.get_errno() == errno.EIO)
    meet('resume')"
    )));
    program.meet("hang", || origin.hang());
    program.meet("resume", || origin.resume());
    let is_begun = program.succeed() == "True";
    mount.wait_for("origin_state", "online");
    if is_begun {
        wait_until("the mount shows it", || fs::exists("mnt/d/begun").unwrap());
    }
    sh("fcache restart mnt");
    assert_eq!(fs::exists("server/d/begun").unwrap(), is_begun);
    assert_holds("server/f", &bytes);
    assert_holds("mnt/f", &bytes);
}

#[test]
fn a_writer_that_waits_to_close_can_be_killed() {
    sandbox!();
    let origin = Sshfs::new();
    let _mount = Mount::new("origin_timeout=10m");
    for signal in [Signal::INT, Signal::KILL] {
        let mut writer = Job::start(&python(
            "
            signal.signal(signal.SIGINT, signal.SIG_DFL)
            file = open('mnt/f', 'wb', 0); file.write(b'1')
            meet('hang')
            os.fsync(file.fileno())",
        ));
        writer.meet("hang", || origin.hang());
        wait_until_blocked(&writer);
        writer.process().signal(signal);
        within(2, || assert_eq!(writer.finish().code, None));
        origin.resume();
    }
}

#[test]
fn signals_that_are_not_meant_to_end_a_wait_do_not() {
    sandbox!();
    sh("mkdir origin/d; touch origin/d/f");
    let origin = Sshfs::new();
    let _mount = Mount::new("ttl=1h,readahead=0,origin_timeout=10m");
    let mut program = Job::start(&python(
        "
        signal.signal(signal.SIGCHLD, lambda *_: None); os.stat('mnt/d')
        meet('hang')
        assert ctypes.CDLL(None).open(b'mnt/d', os.O_RDONLY) >= 0",
    ));
    program.meet("hang", || origin.hang());
    wait_until_blocked(&program);
    program.process().signal(Signal::CHILD);
    let_pass(1200);
    origin.resume();
    program.succeed();
}

#[test]
fn a_signal_ends_a_wait_for_room_and_the_file_has_what_was_accepted() {
    sandbox!();
    sh("touch origin/f");
    let origin = Sshfs::new();
    let mount = Mount::new("mode=writeback,exclusive,size=2M,origin_timeout=10m");
    let mut program = Job::start(&python(&format!(
        "{ALARM}
    file, block = os.open('mnt/f', os.O_WRONLY | os.O_APPEND), b'x' * 65536
    os.write(file, block)
    meet('hang')
    # Each write sets the alarm anew, so that it rings during the one that waits.
    def write():
        signal.setitimer(signal.ITIMER_REAL, 0.3); began = time.monotonic()
        written = libc.write(file, block, len(block))
        assert time.monotonic() - began < 1.3 * slowness, time.monotonic() - began
        return written
    accepted = [len(block)]
    while (written := write()) > 0: accepted.append(written)
    assert ctypes.get_errno() == errno.EINTR
    print(sum(accepted))
    meet('resume')"
    )));
    program.meet("hang", || origin.hang());
    program.meet("resume", || origin.resume());
    let accepted = program.succeed();
    mount.flush();
    sh("fcache restart mnt; fcache flush mnt");
    assert_eq!(sh("stat -c %s mnt/f server/f"), format!("{accepted}\n{accepted}"));
}
