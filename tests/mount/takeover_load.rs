//! Restarts and kills under running programs, which must see no error.
//! `FCACHE_TEST_TAKEOVERS` sets how many there are of each.

use std::fs;
use std::time::Duration;

use crate::conformance::FSX;
use crate::rig::*;

/// Each does its work over and over, until the file `stop` is there.
const PROGRAMS: [&str; 5] = [
    "fsx -f fsx.toml -N 300 -S $((seed + n)) -P . mnt/fsx$((n % 2)) >/dev/null",
    "sqlite3 -bail mnt/db \"create table if not exists t(n unique, x); insert into t values($n, randomblob(3000))\"
        test $(sqlite3 mnt/db 'select count(*) from t') = $n",
    "mkdir mnt/a$n; tar -C mnt/a$n -xf tree.tar; diff -r tree mnt/a$n; rm -rf mnt/a$((n - 1))",
    "mkdir mnt/new; tar -C mnt/new -xf tree.tar; rm -rf mnt/b; mv mnt/new mnt/b; diff -r tree mnt/b",
    "seq $((n * 200 - 199)) $((n * 200)) | dd bs=16 of=mnt/lines oflag=append conv=notrunc status=none
        seq $((n * 200)) | cmp - mnt/lines",
];

/// Changes that fail, or undo themselves, if they are done twice.
const NAMES: &str = "
    libc, n = ctypes.CDLL(None, use_errno=True), 0
    os.mkdir('mnt/names'); os.chdir('mnt/names')
    for name in 'xy': open(name, 'w').write(name)
    while not os.path.exists(f'{home}/stop'):
        os.mkdir('d'); file = os.open('d/f', os.O_CREAT | os.O_EXCL | os.O_RDWR, 0o400)
        os.rename('d/f', 'g'); os.symlink('g', 's'); os.rename('d', 'e'); os.write(file, b'data')
        if is_local:
            os.link('g', 'e/h'); os.unlink('e/h')
            os.setxattr('e', 'user.n', b'1', os.XATTR_CREATE); os.removexattr('e', 'user.n')
            assert libc.renameat2(-100, b'x', -100, b'y', 2) == 0, ctypes.get_errno()
            n += 1
        assert open('x').read() == 'xy'[n % 2] and open('s').read() == 'data'
        os.unlink('g'); os.unlink('s'); os.rmdir('e')
        os.posix_fadvise(file, 0, 0, os.POSIX_FADV_DONTNEED)
        assert os.pread(file, 9, 0) == b'data'
        os.close(file)";

fn go_on_under_load(options: &str, is_local: bool) {
    let (rounds, seed) = (setting("FCACHE_TEST_TAKEOVERS", 4), seed());
    sandbox!(Duration::from_secs(120 + 5 * rounds));
    let can_resend = !kernel_lacks("resending requests after a kill", [6, 9]);
    let _origin = (!is_local).then(Sshfs::new);
    let mut mount = Mount::new(&format!("{options},respawn,writeback_delay=200ms"));
    put_tree("tree", 40);
    // SFTP has no holes.
    fs::write("fsx.toml", if is_local { FSX } else { "" }).unwrap();
    sh("tar -C tree -cf tree.tar .");
    let repeat = |work| {
        format!("seed={seed}; for ((n = 1; ; n++)); do {work}; test ! -e stop || break; done")
    };
    let names = python(&format!("\n    is_local = {}{NAMES}", u8::from(is_local)));
    let mut programs: Vec<_> =
        PROGRAMS.map(repeat).iter().chain([&names]).map(|script| Job::start(script)).collect();

    let mut random = fastrand::Rng::with_seed(seed);
    for round in 0..2 * rounds {
        let_pass(random.u64(50..600));
        if programs.iter_mut().any(Job::is_finished) {
            break;
        }
        if round % 2 == 0 && can_resend { mount.crash() } else { mount.restart() }
    }
    fs::write("stop", "").unwrap();
    programs.into_iter().for_each(|program| drop(program.succeed()));
    assert_eq!(sh("sqlite3 mnt/db 'pragma integrity_check'"), "ok");
    if is_local {
        mount.assert_drains();
    } else {
        let shown = Tree::of("mnt");
        mount.flush();
        Tree::of("server").assert_same_bytes(&shown);
    }
    let log = mount.log();
    assert!(!["conflict", "reject", "panic"].iter().any(|word| log.contains(word)), "{log}");
}

macro_rules! under_load {
    ($($name:ident: $options:expr, $is_local:expr;)*) => {$(
        #[test]
        fn $name() {
            go_on_under_load($options, $is_local);
        }
    )*};
}

under_load! {
    writethrough_goes_on: "mode=writethrough", true;
    writeback_goes_on: "mode=writeback,locks=origin", true;
    exclusive_goes_on: "mode=writeback,exclusive", true;
    writeback_cache_goes_on: "mode=writeback,exclusive,writeback_cache", true;
    ordered_log_goes_on: "mode=writeback,exclusive,journal=data", true;
    writethrough_over_sshfs_goes_on: "mode=writethrough", false;
    exclusive_over_sshfs_goes_on: "mode=writeback,exclusive", false;
}
