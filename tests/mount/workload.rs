//! A random writer that knows what its directory may hold after a crash.
//!
//! It keeps every state of each file, and of the directory, since the last one that was confirmed.
//! After a crash each byte, each size and each name must come from one of those states.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use crate::rig::*;

const NAMES: [&str; 5] = ["a", "b", "c", "d", "e"];
const LARGEST: usize = 256 * KIB;

/// When a change counts as confirmed.
#[derive(Clone, Copy, PartialEq)]
pub enum Confirmed {
    OnReturn,
    OnSync,
}

pub struct Writer {
    directory: PathBuf,
    confirmed: Confirmed,
    random: fastrand::Rng,
    /// The states of the directory, oldest first. They give the number of the file at each name.
    listings: Vec<BTreeMap<&'static str, u64>>,
    /// The states of each file, oldest first.
    files: BTreeMap<u64, Vec<Vec<u8>>>,
    /// The steps since the last crash, for the report of a failure.
    steps: Vec<String>,
}

impl Writer {
    pub fn new(directory: &str, confirmed: Confirmed, seed: u64) -> Writer {
        fs::create_dir(directory).unwrap();
        sync(format!("{directory}/.."));
        Writer {
            directory: directory.into(),
            confirmed,
            random: fastrand::Rng::with_seed(seed),
            listings: vec![BTreeMap::new()],
            files: BTreeMap::new(),
            steps: Vec::new(),
        }
    }

    /// Takes one random step. A change is noted before it is made, since a failed one may count.
    pub fn step(&mut self) -> io::Result<()> {
        let name = self.random.choice(NAMES).unwrap();
        let path = self.directory.join(name);
        match self.listings.last().unwrap().get(name) {
            Some(&number) => self.use_file(name, number)?,
            None => {
                let number = self.random.u64(..);
                self.files.insert(number, vec![Vec::new()]);
                self.next_listing(format!("create {name}")).insert(name, number);
                File::create_new(path)?;
            }
        }
        if self.confirmed == Confirmed::OnReturn {
            self.confirm_names();
            self.files.values_mut().for_each(keep_last);
        }
        Ok(())
    }

    fn use_file(&mut self, name: &'static str, number: u64) -> io::Result<()> {
        let path = self.directory.join(name);
        let size = self.files[&number].last().unwrap().len();
        let open = || File::options().write(true).open(&path);
        let longest = self.random.choice([100, PAGE, 16 * KIB, 100 * KIB]).unwrap();
        let bytes = noise(self.random.u64(..), self.random.usize(1..=longest));
        match self.random.u8(..100) {
            0..30 => {
                let offset = self.random.usize(..=(size + PAGE).min(LARGEST));
                let offset = if self.random.bool() { offset / PAGE * PAGE } else { offset };
                let end = offset + bytes.len();
                let state = self.next_state(number, format!("write {name} {offset}..{end}"));
                state.extend_from_slice(&vec![0; end.saturating_sub(size)]);
                state[offset..end].copy_from_slice(&bytes);
                open()?.write_all_at(&bytes, offset as u64)?;
            }
            30..45 if size < LARGEST => {
                let step = format!("append {name} {size}..{}", size + bytes.len());
                self.next_state(number, step).extend_from_slice(&bytes);
                File::options().append(true).open(&path)?.write_all(&bytes)?;
            }
            30..52 => {
                let new_size = self.random.usize(..=size + 2 * PAGE);
                let state = self.next_state(number, format!("truncate {name} {new_size}"));
                state.extend_from_slice(&[0; 2 * PAGE]);
                state.truncate(new_size);
                open()?.set_len(new_size as u64)?;
            }
            52..58 => {
                let target = self.random.choice(NAMES).unwrap();
                let listing = self.next_listing(format!("rename {name} {target}"));
                listing.remove(name);
                listing.insert(target, number);
                fs::rename(&path, self.directory.join(target))?;
            }
            58..60 => {
                self.next_listing(format!("unlink {name}")).remove(name);
                fs::remove_file(&path)?;
            }
            60..82 => {
                self.steps.push(format!("sync {name}"));
                if self.random.bool() {
                    open()?.sync_all()?
                } else {
                    open()?.sync_data()?
                }
                keep_last(self.files.get_mut(&number).unwrap());
            }
            82..92 => {
                self.steps.push("sync .".into());
                File::open(&self.directory)?.sync_all()?;
                self.confirm_names();
            }
            _ => {
                let expected = self.files[&number].last().unwrap();
                if let Some(difference) = difference(&try_read(&path)?, expected) {
                    self.fail(&format!("{name} {difference}"));
                }
            }
        }
        Ok(())
    }

    fn next_state(&mut self, number: u64, step: String) -> &mut Vec<u8> {
        self.note(step);
        repeat_last(self.files.get_mut(&number).unwrap())
    }

    fn next_listing(&mut self, step: String) -> &mut BTreeMap<&'static str, u64> {
        self.note(step);
        repeat_last(&mut self.listings)
    }

    fn note(&mut self, step: String) {
        self.steps.drain(..self.steps.len().saturating_sub(60));
        self.steps.push(step);
    }

    fn confirm_names(&mut self) {
        keep_last(&mut self.listings);
        self.files.retain(|number, _| self.listings[0].values().any(|named| named == number));
    }

    /// Checks the directory against the states that it may be in, and goes on from what it holds.
    pub fn verify(&mut self) {
        let listed = names(&self.directory);
        if let Some(stranger) = listed.iter().find(|name| !NAMES.contains(&name.as_str())) {
            self.fail(&format!("{stranger} has appeared"));
        }
        let mut found = BTreeMap::new();
        for name in NAMES.into_iter().filter(|name| listed.iter().any(|listed| listed == name)) {
            match try_read(self.directory.join(name)) {
                Ok(bytes) => found.insert(name, bytes),
                Err(error) => self.fail(&format!("{name}: {error}")),
            };
        }
        for name in NAMES {
            let problems =
                self.listings.iter().map(|listing| self.misfit(listing.get(name), found.get(name)));
            if let Some(mut problems) = problems.collect::<Option<Vec<_>>>() {
                problems.dedup();
                self.fail(&format!("{name} {}", problems.join("; or ")));
            }
        }
        for number in self.files.keys() {
            let always_named =
                self.listings.iter().all(|listing| listing.values().any(|named| named == number));
            let mut homes = self.listings.iter().flatten().filter(|(_, named)| *named == number);
            if always_named
                && homes.all(|(name, _)| self.misfit(Some(number), found.get(name)).is_some())
            {
                self.fail("a renamed file is under none of its names");
            }
        }

        self.listings = vec![found.keys().copied().zip(0..).collect()];
        self.files = (0..).zip(found.into_values().map(|bytes| vec![bytes])).collect();
        self.steps.push("crash".into());
        if self.confirmed == Confirmed::OnSync {
            listed.iter().for_each(|name| sync(self.directory.join(name)));
            sync(&self.directory);
        }
    }

    /// Why `found` cannot be what a crash left of the file `number`, if it cannot.
    fn misfit(&self, number: Option<&u64>, found: Option<&Vec<u8>>) -> Option<String> {
        let (states, found) = match (number, found) {
            (None, None) => return None,
            (None, Some(_)) => return Some("should not exist".into()),
            (Some(_), None) => return Some("is missing".into()),
            (Some(number), Some(found)) => (&self.files[number], found),
        };
        let sizes: Vec<_> = states.iter().map(Vec::len).collect();
        if !(sizes.iter().min()..=sizes.iter().max()).contains(&Some(&found.len())) {
            return Some(format!("has {} bytes, and its states have {sizes:?}", found.len()));
        }
        let sectors = (0..found.len()).step_by(512).map(|at| at..found.len().min(at + 512));
        let mut suspects = sectors
            .filter(|sector| {
                states.iter().all(|state| state.get(sector.clone()) != found.get(sector.clone()))
            })
            .flatten();
        let at = suspects
            .find(|&at| states.iter().all(|state| *state.get(at).unwrap_or(&0) != found[at]))?;
        Some(format!(
            "has {} at byte {at} of {}, as none of its states has",
            found[at],
            found.len()
        ))
    }

    fn fail(&self, problem: &str) -> ! {
        panic!("{:?}: {problem}\nafter: {}", self.directory, self.steps.join(", "));
    }
}

fn keep_last<T>(states: &mut Vec<T>) {
    states.drain(..states.len() - 1);
}

fn repeat_last<T: Clone>(states: &mut Vec<T>) -> &mut T {
    states.extend_from_within(states.len() - 1..);
    states.last_mut().unwrap()
}

/// A crash test that cannot notice a loss would pass for ever.
#[test]
fn writer_notices_a_lost_byte() {
    sandbox!();
    let mut writer = Writer::new("origin/w", Confirmed::OnReturn, 1);
    (0..500).for_each(|_| writer.step().unwrap());
    writer.verify();
    let (largest, _) = walk("origin/w").into_iter().max_by_key(|(_, stat)| stat.len()).unwrap();
    flip_byte(largest, 0);
    assert!(std::thread::spawn(move || writer.verify()).join().is_err());
}
