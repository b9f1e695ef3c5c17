//! What the checks find. Anything but good news comes with what to do.

use std::fmt::Display;

use anstyle::Style;
use anyhow::{Result, ensure};

use crate::output::{self, BAD, BOLD, DIM, GOOD, NOTABLE, counted};

#[derive(Default)]
pub struct Findings {
    /// The lines that are not printed yet.
    text: String,
    problems: u64,
    warnings: u64,
}

impl Findings {
    /// Prints the last section, and begins another.
    pub fn section(&mut self, title: impl Display) -> Result<()> {
        if !self.text.is_empty() {
            output::print(&self.text)?;
        }
        self.text = format!("{BOLD}{title}{BOLD:#}\n");
        Ok(())
    }

    pub fn ok(&mut self, fact: impl Display) {
        self.line(GOOD, "ok", fact);
    }

    /// A limit that is no mistake.
    pub fn note(&mut self, fact: impl Display, cure: impl Display) {
        self.line(Style::new(), "note", fact);
        self.cure(cure);
    }

    /// It works, but may lose data or speed.
    pub fn warning(&mut self, fact: impl Display, cure: impl Display) {
        self.warnings += 1;
        self.line(NOTABLE, "warning", fact);
        self.cure(cure);
    }

    /// It does not work, or the origin lacks data that nothing is sending.
    pub fn problem(&mut self, fact: impl Display, cure: impl Display) {
        self.problems += 1;
        self.line(BAD, "problem", fact);
        self.cure(cure);
    }

    /// Prints the rest, and fails if there was a problem.
    pub fn conclude(self) -> Result<()> {
        output::print(&self.text)?;
        let (problems, warnings) =
            (counted(self.problems, "problem"), counted(self.warnings, "warning"));
        ensure!(self.problems == 0, "found {problems} and {warnings}");
        output::print(format_args!("found no problem, and {warnings}"))
    }

    #[cfg(test)]
    pub fn text(&self) -> String {
        anstream::adapter::strip_str(&self.text).to_string()
    }

    fn cure(&mut self, cure: impl Display) {
        self.line(DIM, "  to do", cure);
    }

    fn line(&mut self, style: Style, label: &str, content: impl Display) {
        self.text += &format!("  {style}{label:<7}{style:#}  {content}\n");
    }
}
