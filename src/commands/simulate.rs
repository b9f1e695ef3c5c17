//! `fcache simulate`: replays a trace through the sets and policies that a mount uses.
//!
//! The trace is streamed, so it may be of any length. A line that is neither a block number,
//! blank, nor the header stops the run: a figure from half-understood input would mislead.

use std::fs::File;
use std::io::{self, BufRead, BufReader, IsTerminal, Read, Write};
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use fcache_cache::{PolicyKind, Simulator, printable};
use serde_json::json;

const LONGEST_LINE: usize = 4096;
const LONGEST_QUOTE: usize = 40;
const COMPRESSORS: [(&[u8], &str); 4] =
    [(b"\xfd7zX", "xz"), (b"\x1f\x8b", "gzip"), (b"\x28\xb5\x2f\xfd", "zstd"), (b"BZh", "bzip2")];

#[derive(clap::Args)]
pub struct Args {
    /// One block number a line; standard input if it is - or left out
    trace: Option<PathBuf>,
    /// How many blocks the cache holds
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..=i64::MAX as u64))]
    blocks: u64,
    /// default, fifo, lru, s3fifo, mq or heat
    #[arg(long, value_name = "P", default_value_t)]
    policy: PolicyKind,
    /// Blocks in each set
    #[arg(long, value_name = "N", default_value_t = 512, value_parser = clap::value_parser!(u32).range(1..))]
    assoc: u32,
    /// Print one JSON object: requests, misses, miss_ratio, blocks_written, estimated_hit_rates
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<()> {
    let (name, input): (String, Box<dyn Read>) = match &args.trace {
        Some(path) if path.as_os_str() != "-" => {
            let name = printable(path);
            let file = File::open(path).with_context(|| format!("cannot open the trace {name}"))?;
            (name, Box::new(file))
        }
        None if io::stdin().is_terminal() => bail!("name a trace, or pipe one in"),
        _ => ("standard input".to_owned(), Box::new(io::stdin())),
    };
    let mut simulator = Simulator::new(args.blocks, args.assoc, args.policy);
    let mut misses = 0u64;
    let requests = read_trace(input, |block| misses += u64::from(!simulator.access(block)))
        .with_context(|| format!("cannot replay {name}"))?;
    let miss_ratio = misses as f64 / requests as f64;
    let (written, estimates) = (simulator.blocks_written(), simulator.estimated_hit_rates());

    let mut out = io::stdout().lock();
    if args.json {
        let estimates = estimates.map(|[half, same, double, quadruple]| {
            json!({ "half": half, "same": same, "double": double, "quadruple": quadruple })
        });
        let report = json!({
            "requests": requests,
            "misses": misses,
            "miss_ratio": miss_ratio,
            "blocks_written": written,
            "estimated_hit_rates": estimates,
        });
        writeln!(out, "{report}")?;
    } else {
        writeln!(out, "policy      {}", args.policy)?;
        writeln!(out, "requests    {requests}")?;
        writeln!(out, "misses      {misses}")?;
        writeln!(out, "miss ratio  {miss_ratio:.4}")?;
        writeln!(out, "written     {written} blocks")?;
    }
    Ok(())
}

/// Hands each block number to `access`, and returns how many there were: at least one.
fn read_trace(input: impl Read, mut access: impl FnMut(u64)) -> Result<u64> {
    let mut lines = Lines::new(input)?;
    let (mut requests, mut header_allowed) = (0, true);
    while lines.advance()? {
        let text = String::from_utf8_lossy(&lines.line);
        let field = bare(&text);
        if field.is_empty() {
            continue;
        }
        match field.parse() {
            Ok(block) => {
                access(block);
                requests += 1;
            }
            Err(_) if header_allowed && is_header(field) => {}
            Err(_) => bail!(
                "line {}: \"{}\" is not a block number; each line must hold one whole decimal number, from 0 to 2^64 - 1",
                lines.number,
                printable(field.chars().take(LONGEST_QUOTE).collect::<String>()),
            ),
        }
        header_allowed = false;
    }
    ensure!(requests > 0, "it holds no block numbers");
    Ok(requests)
}

/// Strips what editors and spreadsheets put around a single column.
fn bare(line: &str) -> &str {
    // A byte-order mark may start any line of files that were joined; old tools end with Ctrl-Z.
    let padding = |c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\x1a');
    let field =
        line.trim_start_matches(padding).trim_end_matches(|c| padding(c) || matches!(c, ',' | ';'));
    field.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).map_or(field, str::trim)
}

/// What starts like a number is a bad number, and must not vanish as a header.
fn is_header(field: &str) -> bool {
    field.chars().find(|c| c.is_alphanumeric()).is_none_or(char::is_alphabetic)
}

#[derive(Clone, Copy)]
enum Encoding {
    Utf8,
    Utf16(fn([u8; 2]) -> u16),
}

/// Lines that end in LF, CRLF or CR, from UTF-8 or from UTF-16 with a byte-order mark.
struct Lines<R> {
    input: BufReader<io::Chain<io::Cursor<Vec<u8>>, R>>,
    encoding: Encoding,
    /// The current line, in UTF-8.
    line: Vec<u8>,
    number: u64,
    after_cr: bool,
}

impl<R: Read> Lines<R> {
    fn new(mut input: R) -> Result<Self> {
        let mut start = Vec::new();
        input.by_ref().take(4).read_to_end(&mut start)?;
        if let Some((_, tool)) = COMPRESSORS.iter().find(|(magic, _)| start.starts_with(magic)) {
            bail!("it is compressed; use `{tool} -dc TRACE | fcache simulate - ...`");
        }
        let encoding = match start[..] {
            [0xff, 0xfe, ..] => Encoding::Utf16(u16::from_le_bytes),
            [0xfe, 0xff, ..] => Encoding::Utf16(u16::from_be_bytes),
            _ => Encoding::Utf8,
        };
        let input = BufReader::new(io::Cursor::new(start).chain(input));
        Ok(Self { input, encoding, line: Vec::new(), number: 0, after_cr: false })
    }

    /// Reads the next line; false at the end.
    fn advance(&mut self) -> Result<bool> {
        self.line.clear();
        self.number += 1;
        while let Some(unit) = self.next_unit()? {
            let after_cr = std::mem::replace(&mut self.after_cr, unit == u16::from(b'\r'));
            match (u8::try_from(unit), self.encoding) {
                (Ok(b'\n'), _) if after_cr => {}
                (Ok(b'\n' | b'\r'), _) => return Ok(true),
                (Ok(0), _) => {
                    bail!("line {}: this is not text; save the trace as UTF-8", self.number)
                }
                (Ok(byte), Encoding::Utf8) => self.line.push(byte),
                _ => {
                    let c = char::from_u32(unit.into()).unwrap_or(char::REPLACEMENT_CHARACTER);
                    self.line.extend(c.encode_utf8(&mut [0; 4]).bytes());
                }
            }
            ensure!(
                self.line.len() <= LONGEST_LINE,
                "line {} is too long; put one block number on each line",
                self.number
            );
        }
        Ok(!self.line.is_empty())
    }

    fn next_unit(&mut self) -> Result<Option<u16>> {
        let Some(first) = self.next_byte()? else {
            return Ok(None);
        };
        let Encoding::Utf16(join) = self.encoding else {
            return Ok(Some(first.into()));
        };
        let second = self
            .next_byte()?
            .with_context(|| format!("line {} ends within a character", self.number))?;
        Ok(Some(join([first, second])))
    }

    fn next_byte(&mut self) -> io::Result<Option<u8>> {
        let byte = self.input.fill_buf()?.first().copied();
        self.input.consume(usize::from(byte.is_some()));
        Ok(byte)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn blocks(trace: impl AsRef<[u8]>) -> Result<Vec<u64>, String> {
        let mut blocks = Vec::new();
        read_trace(trace.as_ref(), |block| blocks.push(block))
            .map_err(|error| error.to_string())?;
        Ok(blocks)
    }

    #[test]
    fn traces_read_the_same_however_they_were_saved() {
        for trace in [
            "1\n20\n3",
            "1\r\n20\r\n3\r\n",
            "1\r20\r3\r",
            "\u{feff}1\n20\n3\n",
            "\u{feff}\nblock number\n\n 1\t\n  \n020\n3\n\n",
            "# disk 7\n1\n20\n3\n",
            "\"lba\";\n\"1\";\n;\n\"20\";\n\"3\";\n",
        ] {
            assert_eq!(blocks(trace), Ok(vec![1, 20, 3]), "{trace:?}");
        }
    }

    #[test]
    fn utf16_is_read_in_either_byte_order() {
        for order in [u16::to_le_bytes, u16::to_be_bytes] {
            let trace: Vec<u8> =
                "\u{feff}Blöcke\r\n1\r\n20\r\n".encode_utf16().flat_map(order).collect();
            assert_eq!(blocks(&trace), Ok(vec![1, 20]));
            assert!(blocks(&trace[..trace.len() - 5]).unwrap_err().contains("line 3"));
        }
    }

    #[test]
    fn anything_else_is_refused_by_its_line() {
        for (trace, line) in [
            ("1\r\n\r\nabc\r\n", "line 3:"),
            ("block\nnumber\n1\n", "line 2:"),
            ("-5\n1\n", "line 1:"),
            ("1.5\n1\n", "line 1:"),
            ("0x10\n1\n", "line 1:"),
            ("1\n2,3\n", "line 2:"),
            ("1\n18446744073709551616\n", "line 2:"),
            ("1\n2\0\n", "line 2:"),
        ] {
            let message = blocks(trace).unwrap_err();
            assert!(message.starts_with(line), "{trace:?}: {message}");
        }
    }

    #[test]
    fn an_endless_line_is_refused() {
        let message = read_trace(io::repeat(b'7'), |_| {}).unwrap_err().to_string();
        assert!(message.contains("too long"), "{message}");
    }

    #[test]
    fn a_trace_without_accesses_is_refused() {
        for trace in ["", "\n\n", "block\n"] {
            assert!(blocks(trace).unwrap_err().contains("no block numbers"));
        }
    }

    #[test]
    fn a_compressed_trace_is_answered_with_the_command_to_use() {
        assert!(blocks(b"\xfd7zXZ\0").unwrap_err().contains("xz -dc"));
    }
}
