//! Writes the files, and lays out the man pages.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::{Command, ValueHint};
use clap_mangen::Man;
use clap_mangen::roff::{Inline, Roff, bold, roman};
use fcache_cache::printable;

use super::completions;
use crate::settings;

const SYNTAX: &str = "Sizes are bytes, or carry a unit in powers of 1024: `256K`, `10GiB`, \
    `1.5t`. Rates are sizes per second: `10M/s`. Times are seconds, or carry units: `500ms`, \
    `1h30m`, `1w`. A switch turns off with `no` in front of its name. Letter case, hyphens and \
    underscores do not matter in the names below. Generic flags such as `ro`, `noatime` and \
    `nofail` are described in mount(8). Live options change with `fcache set` or \
    `mount -o remount`.";

const FSTAB_LINES: [&str; 2] = [
    "server:/export /srv/nfs nfs _netdev,nofail 0 0",
    "/srv/nfs /mnt/data fcache cache=/ssd/data,size=200G,_netdev,nofail,\
     x-systemd.requires-mounts-for=/srv/nfs,x-systemd.requires-mounts-for=/ssd 0 0",
];

const FSTAB_NOTES: &str = "The origin must be mounted first, so it has a line of its own. \
    `x-systemd.requires-mounts-for` makes systemd mount the origin and the SSD before fcache, and \
    unmount them after it. `_netdev` keeps the network up until fcache is unmounted. `nofail` lets \
    the machine boot without this mount. `fcache doctor /mnt/data` checks the line.";

#[derive(clap::Args)]
pub struct Args {
    /// A folder laid out like /usr/share
    #[arg(value_name = "DIR", value_hint = ValueHint::DirPath)]
    share: PathBuf,
}

/// Describes `program`, and the `helpers` that the binary is under other names.
pub fn run(args: Args, program: &Command, helpers: &[Command]) -> Result<()> {
    let mut fcache = program.clone().disable_help_subcommand(true);
    fcache.build();
    for command in [&fcache].into_iter().chain(helpers).chain(fcache.get_subcommands()) {
        let name = command.get_display_name().unwrap_or(command.get_name());
        write(&args.share.join(format!("man/man8/{name}.8")), &page(command, name)?)?;
    }
    for (path, script) in completions::scripts(program) {
        write(&args.share.join(path), script.as_bytes())?;
    }
    Ok(())
}

fn write(path: &Path, content: &[u8]) -> Result<()> {
    let folder = path.parent().map_or(Ok(()), fs::create_dir_all);
    let written = folder.and_then(|()| fs::write(path, content));
    written.with_context(|| format!("cannot write {}", printable(path)))
}

fn page(command: &Command, name: &str) -> Result<Vec<u8>> {
    let man = Man::new(command.clone())
        .title(name.to_uppercase())
        .section("8")
        .date("\"\"")
        .source(concat!("fcache ", env!("CARGO_PKG_VERSION")))
        .manual("System Administration");
    let mut page = Vec::new();
    man.render_title(&mut page)?;
    man.render_name_section(&mut page)?;
    man.render_synopsis_section(&mut page)?;
    man.render_description_section(&mut page)?;
    man.render_options_section(&mut page)?;
    if command.has_subcommands() {
        man.render_subcommands_section(&mut page)?;
    }

    let mut roff = Roff::new();
    if command.get_arguments().any(|argument| argument.get_id() == "options") {
        mount_options(&mut roff);
        fstab_example(&mut roff);
    }
    roff.control("SH", ["EXAMPLES"]).control("nf", []);
    let examples = command.get_after_help().map(ToString::to_string).unwrap_or_default();
    for line in examples.lines().skip(1) {
        roff.text([roman(line.trim())]);
    }
    let others = ["fcache", "mount.fcache", "umount.fcache", "mount"].into_iter();
    let others: Vec<_> =
        others.filter(|other| *other != name).map(|other| format!("`{other}`(8)")).collect();
    roff.control("fi", []).control("SH", ["SEE ALSO"]).text(marked_up(&others.join(", ")));
    roff.to_writer(&mut page)?;
    Ok(page)
}

fn mount_options(roff: &mut Roff) {
    roff.control("SH", ["MOUNT OPTIONS"]).text(marked_up(SYNTAX));
    for spec in settings::described() {
        let live = if spec.live { " Live." } else { "" };
        let meaning = format!("{} Default: {}.{live}", spec.help, spec.default);
        roff.control("TP", []).text([bold(spec.usage)]).text(marked_up(&meaning));
    }
}

fn fstab_example(roff: &mut Roff) {
    roff.control("SH", ["FSTAB"]).text([roman("These lines in /etc/fstab cache an NFS share:")]);
    // Filled text wraps at the window's edge, where a line without filling would be cut off.
    roff.control("nh", []).control("na", []);
    for line in FSTAB_LINES {
        roff.control("IP", []).text([roman(line)]);
    }
    roff.control("PP", []).text(marked_up(FSTAB_NOTES)).control("ad", []).control("hy", []);
}

/// What is between backticks comes out bold.
fn marked_up(text: &str) -> Vec<Inline> {
    let styles = [roman, bold].into_iter().cycle();
    text.split('`').zip(styles).map(|(part, style): (&str, fn(_) -> Inline)| style(part)).collect()
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;
    use crate::cli::{Fcache, MountHelper};

    #[test]
    fn the_helpers_man_page_has_every_option_and_an_fstab_line() {
        let share = tempfile::tempdir().unwrap();
        run(Args { share: share.path().into() }, &Fcache::command(), &[MountHelper::command()])
            .unwrap();
        assert!(share.path().join("man/man8/fcache.8").exists());
        let page = fs::read_to_string(share.path().join("man/man8/mount.fcache.8")).unwrap();
        assert!(
            settings::described().all(|spec| page.contains(spec.usage.split('=').next().unwrap()))
        );
        assert!(page.contains("/srv/nfs /mnt/data fcache cache=/ssd/data,"));
    }

    #[test]
    fn the_manual_lists_the_options_as_they_are_declared() {
        let row = |spec: settings::Described| {
            let (usage, live) =
                (spec.usage.replace('|', "\\|"), if spec.live { "yes" } else { "" });
            format!("| `{usage}` | {} | {live} | {} |\n", spec.default, spec.help)
        };
        let table: String = settings::described().map(row).collect();
        let manual = include_str!("../../../docs/options.md");
        assert!(
            manual.contains(&format!("---|\n{table}\n")),
            "put this in docs/options.md:\n{table}"
        );
    }
}
