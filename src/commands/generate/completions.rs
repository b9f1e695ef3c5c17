//! Shell completions. clap completes the commands, but knows no lists such as `-o a=b,c`, so each
//! shell gets a function for those: after `mount -o`, and for the live options after `set MNT`.

use clap::Command;
use clap_complete::Shell;

use crate::settings;

const GENERIC: [&str; 8] = ["ro", "rw", "noexec", "nosuid", "nodev", "noatime", "sync", "remount"];

/// Each script, with its place under /usr/share.
pub fn scripts(program: &Command) -> [(&'static str, String); 3] {
    let of_clap = |shell| {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut program.clone(), "fcache", &mut script);
        String::from_utf8_lossy(&script).into_owned()
    };
    let filled = |template: &str| {
        template
            .replace("@ALL@", &words(false).join(" "))
            .replace("@LIVE@", &words(true).join(" "))
            .replace("@PATHS@", &path_options().join("|"))
    };
    // zsh runs the file as the completion itself, so the function must come before its last lines.
    let zsh = of_clap(Shell::Zsh)
        .replace(":OPTS:_default", ":OPTS:_fcache_options all")
        .replace("that are live:_default", "that are live:_fcache_options live")
        .replacen(
            "\n_fcache() {",
            &format!("\n{}\n_fcache() {{", filled(include_str!("options.zsh"))),
            1,
        );
    [
        (
            "bash-completion/completions/fcache",
            of_clap(Shell::Bash) + &filled(include_str!("options.bash")),
        ),
        ("zsh/vendor-completions/_fcache", zsh),
        (
            "fish/vendor_completions.d/fcache.fish",
            of_clap(Shell::Fish) + &filled(include_str!("options.fish")),
        ),
    ]
}

/// As in `size=`, `exclusive` and `mode=writeback`.
fn words(only_live: bool) -> Vec<String> {
    let mut words = Vec::new();
    for spec in settings::described().filter(|spec| spec.live || !only_live) {
        match spec.usage.split_once('=') {
            Some((name, values)) if values.starts_with(char::is_lowercase) => {
                words.extend(values.split('|').map(|value| format!("{name}={value}")));
            }
            Some((name, _)) => words.push(format!("{name}=")),
            None if spec.default == "off" => words.push(spec.usage),
            None => words.extend([format!("no{}", spec.usage), spec.usage]),
        }
    }
    words.extend(GENERIC.iter().filter(|_| !only_live).map(ToString::to_string));
    words
}

fn path_options() -> Vec<String> {
    let name = |spec: settings::Described| {
        let (name, value) = spec.usage.split_once('=')?;
        ["DIR", "FILE"].contains(&value).then(|| name.to_owned())
    };
    settings::described().filter_map(name).collect()
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;
    use crate::cli::Fcache;

    /// What bash offers at the end of `line`, which it has cut into words at each `=` too.
    fn offered(line: &str) -> String {
        let [(_, script), ..] = scripts(&Fcache::command());
        let words = line.replace('=', " = ") + if line.ends_with(' ') { "''" } else { "" };
        let driver = format!(
            r#"{script}
            COMP_LINE='{line}' COMP_POINT={} COMP_WORDS=({words}) COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1))
            $(complete -p fcache | grep -oP -- '-F \K\S+') fcache "${{COMP_WORDS[-1]}}" "${{COMP_WORDS[-2]}}"
            echo "${{COMPREPLY[*]}}""#,
            line.len()
        );
        let output = std::process::Command::new("bash").args(["-c", &driver]).output().unwrap();
        String::from_utf8_lossy(&output.stdout).trim().into()
    }

    #[test]
    fn bash_completes_options_their_values_and_commands() {
        for (line, expected) in [
            ("fcache mount a b -o excl", "exclusive"),
            ("fcache mount a b -o ro,block", "ro,block_size="),
            ("fcache mount a b -o size=1G,mode=writeb", "writeback"),
            ("fcache mount a b -o size=1G,resp", "1G,respawn"),
            ("fcache mount a b -o cache=/pro", "/proc/"),
            ("fcache set /mnt verify=", "first always never"),
            ("fcache set /mnt excl", ""),
            ("fcache doc", "doctor"),
        ] {
            assert_eq!(offered(line), expected, "{line}");
        }
    }

    #[test]
    fn zsh_and_fish_are_given_the_options() {
        let [_, (_, zsh), (_, fish)] = scripts(&Fcache::command());
        for part in ["_fcache_options() {", ":_fcache_options all", ":_fcache_options live"] {
            assert!(zsh.contains(part), "{part}");
        }
        assert!([zsh, fish].iter().all(|script| script.contains(" mode=writeback ")));
    }
}
