//! `Extents` against a plain array of flags.

use crate::rig::seeded;
use fcache_store::Extents;
use proptest::collection::vec;
use proptest::prelude::*;
use std::ops::Range;

const SPAN: u64 = 64;

fn range() -> impl Strategy<Value = Range<u64>> {
    (0..SPAN, 0..16u64).prop_map(|(start, len)| start..SPAN.min(start + len).saturating_sub(1))
}

fn runs(within: Range<u64>, wanted: impl Fn(usize) -> bool) -> Vec<Range<u64>> {
    let mut runs: Vec<Range<u64>> = Vec::new();
    for byte in within.filter(|&byte| wanted(byte as usize)) {
        match runs.last_mut() {
            Some(run) if run.end == byte => run.end += 1,
            _ => runs.push(byte..byte + 1),
        }
    }
    runs
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn extents_agree_with_an_array_of_flags(
        steps in vec((any::<bool>(), vec(range(), 1..3), range()), 0..40),
    ) {
        let (mut extents, mut model) = (Extents::default(), [false; SPAN as usize]);
        for (present, ranges, probe) in steps {
            ranges.iter().cloned().flatten().for_each(|byte| model[byte as usize] = present);
            match (present, &ranges[..]) {
                (true, [one]) => extents.insert(one.clone()),
                (false, [one]) => extents.remove(one.clone()),
                (true, _) => extents.add(&ranges.into_iter().collect()),
                (false, _) => extents.subtract(&ranges.into_iter().collect()),
            }
            let all = runs(0..SPAN, |byte| model[byte]);
            let inside = runs(probe.clone(), |byte| model[byte]);
            let outside = runs(probe.clone(), |byte| !model[byte]);
            assert_eq!(extents.iter().collect::<Vec<_>>(), all);
            assert_eq!(extents.within(probe.clone()).collect::<Vec<_>>(), inside);
            assert_eq!(extents.gaps(probe.clone()).collect::<Vec<_>>(), outside);
            assert_eq!(extents.covers(probe.clone()), outside.is_empty());
            assert_eq!(extents.overlaps(probe), !inside.is_empty());
            assert_eq!((extents.runs(), extents.is_empty()), (all.len(), all.is_empty()));
            assert_eq!(extents.bytes(), model.iter().filter(|&&set| set).count() as u64);
            assert_eq!(extents.end(), all.last().map_or(0, |run| run.end));
            let encoded = postcard::to_stdvec(&extents).unwrap();
            assert_eq!(postcard::from_bytes::<Extents>(&encoded).unwrap(), extents);
        }
    }
}

#[test]
fn extents_take_three_words() {
    assert_eq!(size_of::<Extents>(), 24);
}

#[test]
fn extents_reach_the_largest_offset() {
    let mut extents = Extents::from(0..u64::MAX);
    extents.remove(5..6);
    extents.remove(u64::MAX - 1..u64::MAX);
    assert_eq!(extents.bytes(), u64::MAX - 2);
    assert_eq!(extents.gaps(0..u64::MAX).count(), 2);
}

#[test]
fn malformed_runs_do_not_decode() {
    let malformed: [&[(u64, u64)]; 3] = [&[(1, 0)], &[(0, 1), (0, 1)], &[(u64::MAX, 1)]];
    for runs in malformed {
        let encoded = postcard::to_stdvec(runs).unwrap();
        assert!(postcard::from_bytes::<Extents>(&encoded).is_err());
    }
    let huge_count = postcard::to_stdvec(&(u64::MAX >> 8)).unwrap();
    assert!(postcard::from_bytes::<Extents>(&huge_count).is_err());
}
