//! How each kind of value is written. What `show` writes, `parse` reads back
//! as the same value.

use std::ffi::OsStr;
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use super::choices::Choice;
use super::hints::{nearest, squeezed};

pub(super) const KIB: u64 = 1 << 10;
pub(super) const MIB: u64 = 1 << 20;

/// Keeps sums of sizes, and of times, far from overflow.
pub(super) const MOST_BYTES: u64 = 1 << 60;
const MOST_MS: u64 = 36_500 * 86_400_000;

const SIZE_UNITS: [(&str, u64); 6] =
    [("P", 1 << 50), ("T", 1 << 40), ("G", 1 << 30), ("M", MIB), ("K", KIB), ("", 1)];

/// Space on a disk, absolute or as a share of it.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Amount {
    /// This many bytes.
    Bytes(u64),
    /// From 0 to 100.
    Percent(f64),
}

impl Amount {
    /// The bytes that this comes to on a disk of `disk_bytes`.
    pub fn of(self, disk_bytes: u64) -> u64 {
        match self {
            Amount::Bytes(bytes) => bytes,
            Amount::Percent(percent) => (disk_bytes as f64 * percent / 100.0) as u64,
        }
    }
}

/// The written form of values of type `T`.
pub(super) trait Syntax<T> {
    /// The error is advice on what to write instead.
    fn parse(&self, text: &OsStr) -> Result<T, String>;
    fn show(&self, value: &T) -> String;
    /// What stands for the value in help; `None` for a switch.
    fn placeholder(&self) -> Option<String>;
}

/// A value that, unless given, is left to a rule.
pub(super) struct Optional<S>(pub S);

impl<T, S: Syntax<T>> Syntax<Option<T>> for Optional<S> {
    fn parse(&self, text: &OsStr) -> Result<Option<T>, String> {
        self.0.parse(text).map(Some)
    }

    fn show(&self, value: &Option<T>) -> String {
        value.as_ref().map_or_else(String::new, |v| self.0.show(v))
    }

    fn placeholder(&self) -> Option<String> {
        self.0.placeholder()
    }
}

/// On when named bare; off with `no` in front.
pub(super) struct Switch;

impl Syntax<bool> for Switch {
    fn parse(&self, text: &OsStr) -> Result<bool, String> {
        match lowercase(text).as_str() {
            "1" | "on" | "y" | "yes" | "true" | "enabled" => Ok(true),
            "0" | "off" | "n" | "no" | "false" | "disabled" => Ok(false),
            _ => Err("write 1 or 0".into()),
        }
    }

    fn show(&self, value: &bool) -> String {
        u8::from(*value).to_string()
    }

    fn placeholder(&self) -> Option<String> {
        None
    }
}

/// A path, with the word that stands for it in help.
pub(super) struct Location(pub &'static str);

impl Syntax<PathBuf> for Location {
    fn parse(&self, text: &OsStr) -> Result<PathBuf, String> {
        if text.is_empty() {
            return Err("write a path".into());
        }
        // The shell expands no tilde in the middle of a list of options.
        match Path::new(text).strip_prefix("~") {
            Ok(below) => Ok(std::env::home_dir().ok_or("write the path without ~")?.join(below)),
            Err(_) => Ok(text.into()),
        }
    }

    fn show(&self, value: &PathBuf) -> String {
        value.to_string_lossy().into_owned()
    }

    fn placeholder(&self) -> Option<String> {
        Some(self.0.into())
    }
}

/// One of a list of words, in any letter case, with or without hyphens.
pub(super) struct Word;

impl<T: Choice> Syntax<T> for Word {
    fn parse(&self, text: &OsStr) -> Result<T, String> {
        let given = squeezed(text);
        let found = T::all().iter().find(|choice| choice.word() == given);
        found.copied().ok_or_else(|| {
            let words = words::<T>();
            match nearest(&given, words.iter().copied()) {
                Some(word) => {
                    format!("the nearest valid one is '{word}' (of {})", words.join(", "))
                }
                None => format!("write one of {}", words.join(", ")),
            }
        })
    }

    fn show(&self, value: &T) -> String {
        value.word().into()
    }

    fn placeholder(&self) -> Option<String> {
        Some(words::<T>().join("|"))
    }
}

fn words<T: Choice>() -> Vec<&'static str> {
    T::all().iter().map(|choice| choice.word()).collect()
}

/// A whole number within bounds.
pub(super) struct Number<T>(pub RangeInclusive<T>);

impl<T: FromStr + Display + PartialOrd> Syntax<T> for Number<T> {
    fn parse(&self, text: &OsStr) -> Result<T, String> {
        let (least, most) = (self.0.start(), self.0.end());
        let number = lowercase(text).parse().ok();
        number
            .filter(|number| self.0.contains(number))
            .ok_or_else(|| format!("write a whole number from {least} to {most}"))
    }

    fn show(&self, value: &T) -> String {
        value.to_string()
    }

    fn placeholder(&self) -> Option<String> {
        Some("N".into())
    }
}

/// A `Number` that may be followed by a percent sign.
pub(super) struct Percent(pub Number<u8>);

impl Syntax<u8> for Percent {
    fn parse(&self, text: &OsStr) -> Result<u8, String> {
        let text = lowercase(text);
        self.0.parse(text.strip_suffix('%').unwrap_or(&text).as_ref())
    }

    fn show(&self, value: &u8) -> String {
        self.0.show(value)
    }

    fn placeholder(&self) -> Option<String> {
        self.0.placeholder()
    }
}

/// Bytes within bounds, with units in powers of 1024.
pub(super) struct Size(pub RangeInclusive<u64>);

impl Syntax<u64> for Size {
    fn parse(&self, text: &OsStr) -> Result<u64, String> {
        let bytes = scaled(&lowercase(text), |unit| {
            let unit = ["bytes", "byte", "b"]
                .iter()
                .find_map(|word| unit.strip_suffix(word))
                .unwrap_or(unit);
            let prefix = unit.strip_suffix('i').filter(|rest| !rest.is_empty()).unwrap_or(unit);
            let known = SIZE_UNITS.iter().find(|(name, _)| name.eq_ignore_ascii_case(prefix));
            known.map(|(_, scale)| *scale)
        })
        .ok_or("write a size such as 4096, 256K, 10G or 1.5T")?;
        if bytes < *self.0.start() {
            return Err(format!("the least is {}", short_size(*self.0.start())));
        }
        if bytes > *self.0.end() {
            return Err(format!("the most is {}", short_size(*self.0.end())));
        }
        Ok(bytes)
    }

    // Plain bytes, because scripts read these.
    fn show(&self, value: &u64) -> String {
        value.to_string()
    }

    fn placeholder(&self) -> Option<String> {
        Some("SIZE".into())
    }
}

/// A `Size` for each second. 0 stands for no limit.
pub(super) struct Rate(pub Size);

impl Syntax<u64> for Rate {
    fn parse(&self, text: &OsStr) -> Result<u64, String> {
        let lowercase = lowercase(text);
        if ["off", "none", "unlimited"].contains(&lowercase.as_str()) {
            return Ok(0);
        }
        // By custom these count bits, and a wrong guess would be off by a factor of eight.
        let typed = text.to_string_lossy();
        if lowercase.contains("bit")
            || ["bps", "Kb/", "Mb/", "Gb/"].iter().any(|unit| typed.contains(unit))
        {
            return Err("write bytes per second, not bits; 100 Mbit/s is about 12M/s".into());
        }
        let size =
            ["/s", "/sec", "/second", "ps"].iter().find_map(|unit| lowercase.strip_suffix(unit));
        let bytes = self.0.parse(size.unwrap_or(&lowercase).as_ref());
        bytes.map_err(|_| "write bytes per second, such as 500K/s or 10M/s, or 0".into())
    }

    fn show(&self, value: &u64) -> String {
        self.0.show(value)
    }

    fn placeholder(&self) -> Option<String> {
        Some("RATE".into())
    }
}

/// A `Size` that must be a power of two.
pub(super) struct PowerOfTwo(pub Size);

impl Syntax<u64> for PowerOfTwo {
    fn parse(&self, text: &OsStr) -> Result<u64, String> {
        let bytes = self.0.parse(text)?;
        let above = bytes.next_power_of_two();
        if above == bytes {
            return Ok(bytes);
        }
        let nearest = if above - bytes < bytes - above / 2 { above } else { above / 2 };
        Err(format!("the nearest power of two is {}", short_size(nearest)))
    }

    fn show(&self, value: &u64) -> String {
        self.0.show(value)
    }

    fn placeholder(&self) -> Option<String> {
        self.0.placeholder()
    }
}

/// A `Size`, or a share of the disk.
pub(super) struct Space(pub Size);

impl Syntax<Amount> for Space {
    fn parse(&self, text: &OsStr) -> Result<Amount, String> {
        let lowercase = lowercase(text);
        let Some(number) = lowercase.strip_suffix('%') else {
            return self.0.parse(text).map(Amount::Bytes);
        };
        match number.trim_end().parse::<f64>() {
            Ok(percent) if percent > 0.0 && percent <= 100.0 => Ok(Amount::Percent(percent)),
            Ok(0.0) if self.0.0.contains(&0) => Ok(Amount::Percent(0.0)),
            _ => Err("write a share above 0% and up to 100%".into()),
        }
    }

    fn show(&self, value: &Amount) -> String {
        match value {
            Amount::Bytes(bytes) => self.0.show(bytes),
            Amount::Percent(percent) => format!("{percent}%"),
        }
    }

    fn placeholder(&self) -> Option<String> {
        Some("SIZE|N%".into())
    }
}

/// A length of time, to the millisecond; seconds unless a unit is given.
#[derive(PartialEq)]
pub(super) enum Span {
    AboveZero,
    FromZero,
    UpToForever,
}

impl Syntax<Duration> for Span {
    fn parse(&self, text: &OsStr) -> Result<Duration, String> {
        let text = lowercase(text);
        let endless = *self == Span::UpToForever;
        if endless && ["forever", "inf", "infinite", "infinity"].contains(&text.as_str()) {
            return Ok(Duration::MAX);
        }
        match milliseconds(&text) {
            Some(0) if *self == Span::AboveZero => Err("the least is 1ms".into()),
            Some(ms) if ms <= MOST_MS => Ok(Duration::from_millis(ms)),
            _ if endless => Err("write a time such as 30, 500ms, 1h30m or 1d, or forever".into()),
            _ => Err("write a time such as 30, 500ms, 1h30m or 1d".into()),
        }
    }

    fn show(&self, value: &Duration) -> String {
        match *value {
            Duration::MAX => "forever".into(),
            span if span.subsec_millis() == 0 => span.as_secs().to_string(),
            span => format!("{}ms", span.as_millis()),
        }
    }

    fn placeholder(&self) -> Option<String> {
        Some("TIME".into())
    }
}

/// Bare seconds, or a sum of terms that each have a unit: `1h30` could mean minutes or seconds.
fn milliseconds(text: &str) -> Option<u64> {
    let scale_of = |unit: &str| match unit {
        "ms" | "msec" | "millisecond" | "milliseconds" => Some(1),
        "s" | "sec" | "secs" | "second" | "seconds" => Some(1_000),
        "m" | "min" | "mins" | "minute" | "minutes" => Some(60_000),
        "h" | "hr" | "hrs" | "hour" | "hours" => Some(3_600_000),
        "d" | "day" | "days" => Some(86_400_000),
        "w" | "week" | "weeks" => Some(7 * 86_400_000),
        _ => None,
    };
    let Some(unit) = text.find(char::is_alphabetic) else {
        return scaled(text, |unit| unit.is_empty().then_some(1_000));
    };
    let after = text[unit..].trim_start_matches(char::is_alphabetic);
    let first = scaled(text.strip_suffix(after)?, scale_of)?;
    match after.trim_start() {
        "" => Some(first),
        rest if rest.ends_with(char::is_alphabetic) => first.checked_add(milliseconds(rest)?),
        _ => None,
    }
}

fn lowercase(text: &OsStr) -> String {
    text.to_string_lossy().trim().to_ascii_lowercase()
}

/// A decimal number times its unit, rounded down. Integers keep large values exact.
fn scaled(text: &str, scale_of: impl Fn(&str) -> Option<u64>) -> Option<u64> {
    let unit = text.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.');
    let number = text.strip_suffix(unit)?;
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits: u128 = format!("{whole}{fraction}").parse().ok()?;
    let divisor = 10u128.checked_pow(fraction.len().try_into().ok()?)?;
    let product = digits.checked_mul(scale_of(unit.trim_start())?.into())?;
    (product / divisor).try_into().ok()
}

/// A size in the largest unit that divides it.
fn short_size(bytes: u64) -> String {
    let exact =
        SIZE_UNITS.iter().find(|(_, scale)| bytes >= *scale && bytes.is_multiple_of(*scale));
    exact.map_or_else(|| "0".into(), |(unit, scale)| format!("{}{unit}", bytes / scale))
}
