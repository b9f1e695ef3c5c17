//! The rules of one file, ready for matching.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use ignore::Match;
use ignore::gitignore::{Gitignore, GitignoreBuilder};
use rustc_hash::FxHashMap;
use xxhash_rust::xxh3::xxh3_64;

use super::file::{RulesError, read_text};
use super::line::Line;
use super::matched::{Given, Matched};
use crate::options::choices::Mode;
use crate::options::table::Options;

/// Settings by path, from the file that `rules=` names. The default has none.
#[derive(Clone, Default)]
pub struct PathRules(Option<Arc<Compiled>>);

struct Compiled {
    file: PathBuf,
    text: String,
    lines: Vec<Line>,
    nocache: Setting<bool>,
    pin: Setting<bool>,
    mode: Setting<Mode>,
    ttl: Setting<Duration>,
    has_writeback: bool,
    has_ttl_for_directories: bool,
}

/// The lines that give one setting.
struct Setting<T> {
    patterns: Gitignore,
    /// By pattern, as the last line with it has it.
    values: FxHashMap<String, (u32, T)>,
}

type Fault = (Option<u32>, String);

/// The pattern as a line of .gitignore, where some characters are special at either end.
fn gitignore_line(pattern: &str) -> String {
    let escape = if pattern.starts_with(['#', '!']) { "\\" } else { "" };
    match pattern.chars().next_back().filter(|last| last.is_whitespace()) {
        Some(last) => {
            let rest = &pattern[..pattern.len() - last.len_utf8()];
            format!("{escape}{}[{last}]", rest.strip_suffix('\\').unwrap_or(rest))
        }
        None => format!("{escape}{pattern}"),
    }
}

impl<T: Copy> Setting<T> {
    fn new(lines: &[Line], value_of: impl Fn(&Line) -> Option<T>) -> Result<Self, Fault> {
        let (mut builder, mut values) = (GitignoreBuilder::new("."), FxHashMap::default());
        builder.allow_unclosed_class(false);
        for (line, value) in lines.iter().filter_map(|line| Some((line, value_of(line)?))) {
            let pattern = gitignore_line(&line.pattern);
            if pattern != "/" {
                let fault = |error: ignore::Error| (Some(line.number), error.to_string());
                builder.add_line(None, &pattern).map_err(fault)?;
            }
            values.insert(pattern, (line.number, value));
        }
        Ok(Self { patterns: builder.build().map_err(|error| (None, error.to_string()))?, values })
    }

    /// The later of `above` and the last line that matches the path itself.
    fn at(&self, path: &Path, is_directory: bool, above: Given<T>) -> Given<T> {
        let pattern = match self.patterns.matched(path, is_directory) {
            _ if path.as_os_str().is_empty() => "/",
            Match::Ignore(glob) | Match::Whitelist(glob) => glob.original(),
            Match::None => return above,
        };
        self.values.get(pattern).copied().into_iter().chain(above).max_by_key(|(line, _)| *line)
    }
}

impl PathRules {
    /// Reads a rules file.
    pub fn read(file: &Path) -> Result<Self, RulesError> {
        let fail = |cause| RulesError { file: file.into(), line: None, cause };
        Self::parse(file, read_text(file).map_err(fail)?)
    }

    /// Takes back what [`Self::source`] has given.
    pub fn parse(file: &Path, text: String) -> Result<Self, RulesError> {
        let compile = || {
            let parse = |(number, text)| {
                Line::parse(number, text).map_err(|cause| (Some(number), cause)).transpose()
            };
            let lines: Vec<_> =
                (1..).zip(text.lines()).filter_map(parse).collect::<Result<_, _>>()?;
            Ok(Compiled {
                nocache: Setting::new(&lines, |line| line.nocache)?,
                pin: Setting::new(&lines, |line| line.pin)?,
                mode: Setting::new(&lines, |line| line.mode)?,
                ttl: Setting::new(&lines, |line| line.ttl)?,
                has_writeback: lines.iter().any(|line| line.mode == Some(Mode::Writeback)),
                has_ttl_for_directories: (lines.iter())
                    .any(|line| line.ttl.is_some() && line.pattern.ends_with('/')),
                // A comment may hold anything, and is of no use to the next daemon.
                text: text.replace(|c: char| c.is_control() && !c.is_whitespace(), " "),
                file: file.into(),
                lines,
            })
        };
        compile()
            .map(|compiled| Self(Some(Arc::new(compiled))))
            .map_err(|(line, cause): Fault| RulesError { file: file.into(), line, cause })
    }

    /// The file that they were read from, and its text at the time.
    pub fn source(&self) -> Option<(&Path, &str)> {
        self.0.as_ref().map(|own| (own.file.as_path(), own.text.as_str()))
    }

    /// Whether any path may have unwritten data in a mount with these rules and `options`.
    pub fn may_write_back(&self, options: &Options) -> bool {
        let has_writeback = self.0.as_ref().is_some_and(|own| own.has_writeback);
        options.mode == Mode::Writeback || (has_writeback && options.mode != Mode::Cleaner)
    }

    /// Checks that a mount with these `options` can follow them.
    pub fn validate(&self, options: &Options) -> Result<(), RulesError> {
        let is_direct = |line: &&Line| line.mode.is_some_and(|mode| mode != Mode::Writeback);
        match (&self.0, self.lines().iter().find(is_direct)) {
            (Some(own), Some(line)) if options.writeback_cache => Err(RulesError {
                file: own.file.clone(),
                line: Some(line.number),
                cause: "'writeback_cache' needs mode=writeback on every path".into(),
            }),
            _ => Ok(()),
        }
    }

    fn lines(&self) -> &[Line] {
        self.0.as_ref().map_or(&[], |own| &own.lines)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.lines().is_empty()
    }

    /// Whether a path's `ttl` can depend on its being a directory.
    pub(crate) fn has_ttl_for_directories(&self) -> bool {
        self.0.as_ref().is_some_and(|own| own.has_ttl_for_directories)
    }

    /// What holds for a path, given what holds for its directory.
    pub(crate) fn at(&self, path: &Path, is_directory: bool, above: &Matched) -> Matched {
        let Some(own) = &self.0 else { return *above };
        Matched {
            nocache: own.nocache.at(path, is_directory, above.nocache),
            pin: own.pin.at(path, is_directory, above.pin),
            mode: own.mode.at(path, is_directory, above.mode),
            ttl: own.ttl.at(path, is_directory, above.ttl),
            ..*above
        }
    }

    pub(crate) fn pattern_on(&self, number: u32) -> Option<&str> {
        let index = self.lines().binary_search_by_key(&number, |line| line.number).ok()?;
        Some(&self.lines()[index].pattern)
    }

    /// The paths that `pin` lines spell out, each with its line.
    pub(crate) fn pinned_paths(&self) -> impl Iterator<Item = (PathBuf, u32)> {
        self.lines()
            .iter()
            .filter(|line| line.pin == Some(true))
            .filter_map(|line| Some((line.only_path()?, line.number)))
    }

    /// Changes with whatever decides which data is pinned or kept out. 0 if nothing does.
    pub(crate) fn placement_digest(&self) -> u64 {
        let describe = |line: &Line| {
            let is_cleaner = line.mode.map(|mode| mode == Mode::Cleaner);
            (line.pin.is_some() || line.nocache.is_some() || is_cleaner == Some(true))
                .then(|| format!("{} {:?}\n", line.pattern, (line.pin, line.nocache, is_cleaner)))
        };
        let all: String = self.lines().iter().filter_map(describe).collect();
        if all.is_empty() { 0 } else { xxh3_64(all.as_bytes()) }
    }
}
