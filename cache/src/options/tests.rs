//! What users may type, and what they are told when it is wrong.

use std::ffi::OsStr;
use std::time::Duration;

use super::choices::Mode;
use super::error::OptionError;
use super::syntax::Amount;
use super::table::Options;

fn parse(text: &str) -> Result<Options, OptionError> {
    let mut options = Options::default();
    for item in text.split(',') {
        match item.split_once('=') {
            Some((key, value)) => options.set(key, Some(OsStr::new(value)))?,
            None => options.set(item, None)?,
        }
    }
    Ok(options)
}

fn refusal(text: &str) -> String {
    let outcome = parse(text).and_then(|options| options.validate());
    outcome.expect_err(text).to_string()
}

#[test]
fn sizes_are_in_powers_of_1024() {
    for (text, bytes) in [
        ("4096", 4096),
        ("256K", 256 << 10),
        ("10G", 10 << 30),
        ("10GiB", 10 << 30),
        ("10gb", 10 << 30),
        ("1.5t", 3 << 39),
    ] {
        let options = parse(&format!("size={text}")).unwrap();
        assert_eq!(options.size, Some(Amount::Bytes(bytes)), "{text}");
    }
    assert_eq!(parse("size=12.5%").unwrap().size.unwrap().of(800), 100);
}

#[test]
fn times_are_seconds_unless_they_have_a_unit() {
    for (text, ms) in
        [("30", 30_000), ("500ms", 500), ("0.25", 250), ("5M", 300_000), ("1d", 86_400_000)]
    {
        assert_eq!(parse(&format!("ttl={text}")).unwrap().ttl, Duration::from_millis(ms));
    }
    assert_eq!(parse("ttl=Forever").unwrap().ttl, Duration::MAX);
}

#[test]
fn words_ignore_case_and_hyphens() {
    assert_eq!(parse("mode=Write-Back").unwrap().mode, Mode::Writeback);
    assert_eq!(parse("policy=S3-FIFO").unwrap().get("policy").unwrap(), "s3fifo");
    assert_eq!(parse("policy=cleaner").unwrap(), parse("mode=cleaner").unwrap());
}

#[test]
fn switches_turn_off_with_no_or_a_value() {
    assert!(!parse("nohot_track").unwrap().hot_track);
    assert!(!parse("hot_track=0").unwrap().hot_track);
    assert_eq!(parse("noallow_other").unwrap().allow_other, Some(false));
    assert!(refusal("nottl").contains("unknown"));
}

#[test]
fn a_refusal_names_the_mistake_and_the_nearest_valid_form() {
    for (text, mistake, nearest) in [
        ("cahce=/ssd", "'cahce'", "'cache'"),
        ("blok_size=4K", "'blok_size'", "'block_size'"),
        ("cachedir=/ssd", "'cachedir'", "'cache'"),
        ("nofial", "'nofial'", "'nofail'"),
        ("writeback", "'writeback'", "mode=writeback"),
        ("ttl=1,5", "'5'", "with a point"),
        ("ttl=1 size=1G", "'1 size=1G'", "commas"),
        ("migration_threshold=100Mbps", "'100Mbps'", "not bits"),
        ("migration_threshold=100Mb/s", "'100Mb/s'", "not bits"),
        ("mode=writebak", "'writebak'", "'writeback'"),
        ("block_size=300K", "'300K'", "256K"),
        ("block_size=8M", "'8M'", "4M"),
        ("gc_percent=91", "'91'", "90"),
        ("ttl", "'ttl'", "ttl=TIME"),
        ("passthrough,writeback_cache", "'passthrough'", "'writeback_cache'"),
        ("writeback_cache,exclusive", "'writeback_cache'", "mode=writeback"),
    ] {
        let message = refusal(text);
        assert!(message.contains(mistake) && message.contains(nearest), "{message}");
    }
}

#[test]
fn malformed_numbers_are_refused() {
    for value in ["", "-1", ".", "1..2", "1e3", "nan%", "101%", "0", "10X", "10ib", "99999999999P"]
    {
        assert!(refusal(&format!("size={value}")).contains("bad value"));
    }
    for text in [
        "origin_timeout=0",
        "origin_timeout=forever",
        "ttl=-1",
        "assoc=0",
        "cache=",
        "ttl=1h30",
        "ttl=h",
        "ttl=",
        "ttl=1 2",
        "ttl=1y",
        "dirty_percent=101%",
        "dirty_percent=%",
        "migration_threshold=1M/h",
        "size=1G/s",
    ] {
        assert!(refusal(text).contains("bad value"));
    }
}

#[test]
fn every_value_reads_back_as_itself() {
    let options = parse(
        "cache=/a,meta=/b,size=7.5%,min_free=1G,block_size=64K,assoc=8,journal_size=8M,\
         ttl=forever,writeback_delay=1500ms,allow_other,log=/c,mode=writearound",
    )
    .unwrap();
    let mut copy = Options::default();
    for spec in Options::TABLE {
        let text = options.get(spec.name).unwrap();
        copy.set(spec.name, Some(OsStr::new(&text))).unwrap();
    }
    assert_eq!(copy, options);
}

#[test]
fn defaults_given_in_words_agree_with_the_values() {
    for spec in Options::TABLE {
        if !Options::default().get(spec.name).unwrap().is_empty() {
            let restated = parse(&format!("{}={}", spec.name, spec.default_text()));
            assert_eq!(restated, Ok(Options::default()));
        }
    }
}

#[test]
fn only_live_options_change_on_a_live_mount() {
    let running = parse("block_size=64K").unwrap();
    let restated = parse("block_size=65536,ttl=5,mode=cleaner").unwrap();
    assert_eq!(running.check_live_change(&restated), Ok(()));
    assert_eq!(
        running.check_live_change(&parse("block_size=4K").unwrap()),
        Err(OptionError::NotLive { name: "block_size" })
    );
}

#[test]
fn options_are_read_as_people_type_them() {
    for (typed, plain) in [
        ("Mode=writeback", "mode=writeback"),
        (" mode = Write Back ", "mode=writeback"),
        ("POLICY= Cleaner", "mode=cleaner"),
        ("block-size=64K", "block_size=65536"),
        ("BlockSize=64 Ki", "block_size=65536"),
        ("read_ahead=4096 bytes", "readahead=4K"),
        ("no-hot-track", "hot_track=0"),
        ("size=50 %", "size=50%"),
        ("dirty_percent=30%,gc_percent=50 %", "dirty_percent=30,gc_percent=50"),
        ("migration_threshold=10M/s", "migration_threshold=10M"),
        ("migration_threshold=10 MiB/sec", "migration_threshold=10M"),
        ("migration_threshold=10MBps", "migration_threshold=10M"),
        ("migration_threshold=unlimited", "migration_threshold=0"),
        ("ttl=1h30m", "ttl=5400"),
        ("ttl=1 day 2.5 hours", "ttl=95400"),
        ("ttl=1w", "ttl=604800"),
        ("ttl=infinity", "ttl=forever"),
    ] {
        assert_eq!(parse(typed), Ok(parse(plain).unwrap()), "{typed}");
    }
    assert_eq!(
        parse("cache=~/ssd").unwrap().cache,
        Some(std::env::home_dir().unwrap().join("ssd"))
    );
}

#[test]
fn a_hint_names_only_something_related() {
    for (text, hint) in [
        ("uid=1000", "owners"),
        ("umask=022", "permissions"),
        ("vers=4", "origin's own mount"),
        ("bwlimit=1M", "migration_threshold="),
        ("debug", "log_level=debug"),
        ("cache-size=1G", "size=SIZE"),
        ("colour=blue", "--help"),
        ("x", "--help"),
        ("mode=0755", "one of writethrough"),
    ] {
        let message = refusal(text);
        assert!(message.contains(hint) && !message.contains("nearest"), "{message}");
    }
}
