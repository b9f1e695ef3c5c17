//! Handles from `name_to_handle_at`, by which an NFS server exports the mount.

use crate::rig::*;

/// `handle(path)` makes one, and `through(handle)` opens it or gives the error.
const HANDLES: &str = "
    libc = ctypes.CDLL(None, use_errno=True)
    def handle(path):
        made = ctypes.create_string_buffer((128).to_bytes(4, 'little'), 136)
        assert libc.name_to_handle_at(-100, path.encode(), made, ctypes.byref(ctypes.c_int()), 0) == 0
        return made
    def through(handle):
        root = os.open('mnt', os.O_RDONLY); file = libc.open_by_handle_at(root, handle, os.O_RDONLY)
        os.close(root)
        if file < 0: return ctypes.get_errno()
        try: return os.readlink(f'/proc/self/fd/{file}')[len(home):] if os.path.isdir(file) else os.read(file, 99)
        finally: os.close(file)";

#[test]
fn handles_outlive_a_remount_and_never_open_another_file() {
    sandbox!();
    for is_local in [true, false] {
        sh(
            "mkdir -p origin/a/b; for name in kept moved removed replaced; do printf $name >origin/a/b/$name; done",
        );
        let _origin = (!is_local).then(Sshfs::new);
        let mut mount = Mount::new("mode=writeback,exclusive");
        let mut program = Job::start(&python(&format!(
            "{HANDLES}
    open('mnt/a/made', 'w').write('made')
    kept, moved, removed, replaced = (handle(f'mnt/a/b/{{name}}') for name in ('kept', 'moved', 'removed', 'replaced'))
    made, folder = handle('mnt/a/made'), handle('mnt/a/b')
    os.rename('mnt/a/b/moved', 'mnt/moved'); os.rename('mnt/a/b', 'mnt/a/c'); os.unlink('mnt/a/c/removed')
    open('mnt/a/c/removed', 'w').write('removed'); open('mnt/new', 'w').close(); os.rename('mnt/new', 'mnt/a/c/replaced')
    for _ in range(2):
        meet('remount')
        assert [through(own) for own in (kept, moved, made, folder)] == [b'kept', b'moved', b'made', '/mnt/a/c']
        assert through(removed) == through(replaced) == errno.ESTALE"
        )));
        (0..2).for_each(|_| program.meet("remount", || mount.remount()));
        program.succeed();
        mount.unmount();
        sh("rm -r origin/* cache/*");
    }
}

#[test]
fn a_handle_is_stale_once_someone_else_has_replaced_its_file() {
    sandbox!();
    for is_local in [true, false] {
        sh("printf old >origin/f");
        let origin = (!is_local).then(Sshfs::new);
        let mut mount = Mount::new("ttl=0");
        let mut program = Job::start(&python(&format!(
            "{HANDLES}
    old = handle('mnt/f'); meet('replace')
    assert through(old) == errno.ESTALE and through(handle('mnt/f')) == b'new'"
        )));
        program.meet("replace", || {
            mount.remount();
            sh("rm origin/f; printf new >origin/f; touch -d tomorrow origin/f");
        });
        program.succeed();
        mount.unmount();
        drop(origin);
        sh("rm -r origin/* cache/*");
    }
}
