//! One line of a rules file: a pattern, and the settings after it.

use std::ffi::OsStr;
use std::path::PathBuf;
use std::time::Duration;

use crate::options::choices::Mode;
use crate::options::table::Options;

const QUOTES: [(char, char); 4] = [('"', '"'), ('\'', '\''), ('“', '”'), ('‘', '’')];

#[derive(Default)]
pub(super) struct Line {
    /// From 1.
    pub number: u32,
    /// As in .gitignore, with no `!` in front.
    pub pattern: String,
    /// False if a `!` takes it back.
    pub nocache: Option<bool>,
    pub pin: Option<bool>,
    pub mode: Option<Mode>,
    pub ttl: Option<Duration>,
}

impl Line {
    /// `None` for a blank line or a comment.
    pub fn parse(number: u32, text: &str) -> Result<Option<Self>, String> {
        let text = text.trim_start();
        if text.is_empty() || text.starts_with('#') {
            return Ok(None);
        }
        let (is_negated, text) = text.strip_prefix('!').map_or((false, text), |rest| (true, rest));
        let (pattern, rest) = split_pattern(text)?;
        let (is_negated, pattern) =
            pattern.strip_prefix('!').map_or((is_negated, pattern), |rest| (true, rest));
        let mut line = Self { number, pattern: checked(pattern)?, ..Self::default() };
        let settings = settings(rest);
        if settings.is_empty() {
            return Err("the pattern has no setting; add nocache, pin, mode= or ttl=".into());
        }
        settings.iter().try_for_each(|setting| line.set(setting, is_negated))?;
        match (line.pin, line.nocache) {
            (Some(true), Some(true)) => Err("pin and nocache exclude each other".into()),
            _ => Ok(Some(line)),
        }
    }

    fn set(&mut self, setting: &str, is_negated: bool) -> Result<(), String> {
        let (key, value) = setting.split_once('=').map_or((setting, None), |(k, v)| (k, Some(v)));
        let (key, mut options) = (key.to_lowercase().replace(['-', '_'], ""), Options::default());
        let mut read = || options.set(&key, value.map(OsStr::new)).map_err(|e| e.to_string());
        let is_repeated = match (key.as_str(), value) {
            ("nocache", None) => self.nocache.replace(!is_negated).is_some(),
            ("pin", None) => self.pin.replace(!is_negated).is_some(),
            ("nocache" | "pin", Some(_)) => {
                return Err(format!("{key} takes no value; a ! before the pattern turns it off"));
            }
            ("mode" | "ttl", _) if is_negated => {
                return Err(format!("a ! turns off only nocache and pin; leave it out for {key}="));
            }
            ("mode", _) => read().map(|()| self.mode.replace(options.mode).is_some())?,
            ("ttl", _) => read().map(|()| self.ttl.replace(options.ttl).is_some())?,
            _ => {
                return Err(format!(
                    "unknown setting '{}'; the settings are nocache, pin, mode= and ttl=, and a \
                     pattern with spaces needs double quotes",
                    setting.escape_debug()
                ));
            }
        };
        if is_repeated { Err(format!("{key} is given twice")) } else { Ok(()) }
    }

    /// The one path that it matches, unless its pattern has wildcards or holds at any depth.
    pub fn only_path(&self) -> Option<PathBuf> {
        let path = self.pattern.trim_end_matches('/');
        let is_anchored = path.is_empty() || path.contains('/');
        (is_anchored && !path.contains(['*', '?', '[', '{', '\\']))
            .then(|| path.trim_start_matches('/').into())
    }
}

/// The pattern without its quotes, and what follows it.
fn split_pattern(text: &str) -> Result<(&str, &str), String> {
    let quoted = QUOTES.iter().find_map(|(open, close)| Some((text.strip_prefix(*open)?, *close)));
    let Some((inner, close)) = quoted else {
        return Ok(text.split_at(find_unescaped(text, char::is_whitespace).unwrap_or(text.len())));
    };
    let end = find_unescaped(inner, |c| c == close).ok_or("the quote is not closed")?;
    Ok((&inner[..end], &inner[end + close.len_utf8()..]))
}

fn find_unescaped(text: &str, is_wanted: impl Fn(char) -> bool) -> Option<usize> {
    let mut is_escaped = false;
    text.find(|c| {
        let was_escaped = std::mem::replace(&mut is_escaped, false);
        is_escaped = c == '\\' && !was_escaped;
        !was_escaped && is_wanted(c)
    })
}

/// Refuses a pattern that would match nothing without a word.
fn checked(pattern: &str) -> Result<String, String> {
    if pattern.contains(|c: char| c == char::REPLACEMENT_CHARACTER || c.is_control()) {
        return Err("the pattern is not plain text in UTF-8".into());
    }
    if pattern.is_empty() {
        return Err("the pattern is empty".into());
    }
    if pattern.split('/').any(|name| name == "..") {
        return Err("a pattern starts at the mount's root, and cannot use '..'".into());
    }
    let mut names: Vec<&str> =
        pattern.split('/').filter(|name| !["", "."].contains(name)).collect();
    if names.is_empty() {
        return Ok("/".into());
    }
    if pattern.starts_with('/') || pattern.starts_with("./") {
        names.insert(0, "");
    }
    names.extend(pattern.ends_with('/').then_some(""));
    Ok(names.join("/"))
}

/// The words before a comment. Commas part them too, and an `=` may have spaces around it.
fn settings(text: &str) -> Vec<String> {
    let text = text.split('#').next().unwrap_or_default();
    let joined = text.split('=').map(str::trim).collect::<Vec<_>>().join("=");
    let words = joined.split(|c: char| c.is_whitespace() || c == ',');
    words.filter(|word| !word.is_empty()).map(String::from).collect()
}
