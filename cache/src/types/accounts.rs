//! What the machine's user database says, for callers who have no process here.

use std::ffi::CString;
use std::num::NonZeroUsize;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use lru::LruCache;
use nix::unistd::{Gid, Uid, User, getgrouplist};
use parking_lot::Mutex;

/// The database may be on a server.
const ANSWER_HOLDS: Duration = Duration::from_secs(60);
const MOST_USERS: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

type Answers = LruCache<u32, (Instant, Vec<u32>)>;

/// The groups of a user. One who is unknown has none.
pub fn groups_of(uid: u32) -> Vec<u32> {
    static ANSWERS: LazyLock<Mutex<Answers>> = LazyLock::new(|| LruCache::new(MOST_USERS).into());
    if let Some((_, groups)) =
        ANSWERS.lock().get(&uid).filter(|(at, _)| at.elapsed() < ANSWER_HOLDS)
    {
        return groups.clone();
    }
    let groups = look_up(uid).unwrap_or_default();
    ANSWERS.lock().put(uid, (Instant::now(), groups.clone()));
    groups
}

fn look_up(uid: u32) -> Option<Vec<u32>> {
    let user = User::from_uid(Uid::from_raw(uid)).ok()??;
    let groups = getgrouplist(&CString::new(user.name).ok()?, user.gid).ok()?;
    Some(groups.into_iter().map(Gid::as_raw).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_known_user_has_their_groups_and_an_unknown_one_none() {
        assert!(groups_of(0).contains(&0));
        assert_eq!(groups_of(u32::MAX - 7), []);
    }
}
