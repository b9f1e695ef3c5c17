//! Real programs on the mount, over a local directory in each mode and over sshfs.

use crate::rig::*;

fn clone_and_build() {
    sh(r#"
        export HOME=$PWD
        git config --global user.name Test; git config --global user.email test@localhost
        rm -rf source; git init -q source; cd source
        for n in {1..20}; do mkdir -p d$((n % 4)); seq $((n * 100)) >d$((n % 4))/f$n; done
        echo 'int answer(void) { return 42; }' >answer.c
        echo 'int answer(void); int main(void) { return answer() != 42; }' >main.c
        echo 'main: main.o answer.o' >Makefile; printf '*.o\nmain\n' >.gitignore
        git add .; git commit -qm first; cd ..

        git clone -q --no-local source mnt/clone; cd mnt/clone
        test -z "$(git status --porcelain)"
        make -s -j2; ./main; fcache flush .; make -q
        echo more >>d0/f4; test "$(git status --porcelain)" = ' M d0/f4'
        git commit -qam second; git gc -q; git fsck --strict"#);
}

fn share_a_wal_database() {
    sh("sqlite3 mnt/db 'pragma journal_mode=wal; create table t(x)'
        insert() { for n in {1..30}; do echo 'insert into t values(randomblob(3000));'; done |
            sqlite3 -bail -cmd '.timeout 60000' mnt/db; }
        insert & insert; wait $!");
    assert_eq!(sh("sqlite3 mnt/db 'pragma integrity_check; select count(*) from t'"), "ok\n60");
}

#[test]
fn git_and_a_c_build_work() {
    sandbox!();
    in_each_mode(|_| clone_and_build());
}

#[test]
fn sqlite_works_in_wal_mode() {
    sandbox!();
    in_each_mode(|_| share_a_wal_database());
}

#[test]
fn git_a_c_build_and_sqlite_work_over_sshfs() {
    sandbox!();
    let _origin = Sshfs::new();
    for options in ["mode=writethrough", "mode=writeback", "mode=writeback,exclusive"] {
        let mount = Mount::new(options);
        clone_and_build();
        share_a_wal_database();
        let shown = Tree::of("mnt");
        mount.flush();
        Tree::of("server").assert_same_bytes(&shown);
        assert_eq!(mount.count("conflicts"), 0);
        sh("rm -r mnt/*");
        mount.unmount();
        assert!(names("server").is_empty());
    }
}
