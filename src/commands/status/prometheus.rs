//! The Prometheus text format. It wants all samples of a metric together under
//! one header, so the output goes metric by metric, not mount by mount.

use std::collections::BTreeMap;

use fcache_cache::printable;

use super::report::Report;
use crate::control::Value;

/// The lines of each metric, by its name.
#[derive(Default)]
struct Metrics(BTreeMap<String, Vec<String>>);

impl Metrics {
    fn add(&mut self, name: &str, kind: &str, help: &str, labels: &str, value: u64) {
        let name = format!("fcache_{name}");
        let header = || {
            let help = if help.is_empty() { "See user.fcache.stats." } else { help };
            let help = help.replace('\\', "\\\\").replace('\n', " ");
            vec![format!("# HELP {name} {help}"), format!("# TYPE {name} {kind}")]
        };
        let lines = self.0.entry(name.clone()).or_insert_with(header);
        lines.push(format!("{name}{{{labels}}} {value}"));
    }
}

pub fn render(reports: &[Report]) -> String {
    let mut metrics = Metrics::default();
    for report in reports {
        let labels = label("mountpoint", &printable(report.mountpoint));
        metrics.add(
            "up",
            "gauge",
            "Whether the daemon answers.",
            &labels,
            report.status.is_some().into(),
        );
        let Some(status) = &report.status else {
            continue;
        };

        let mut info = vec![labels.clone(), label("origin", &printable(report.origin))];
        for figure in &status.figures {
            let (key, help) = (&figure.key, &figure.help);
            match &figure.value {
                Value::Counter(value) => {
                    metrics.add(&format!("{key}_total"), "counter", help, &labels, *value)
                }
                Value::Gauge(value) => metrics.add(key, "gauge", help, &labels, *value),
                Value::Untyped(value) => metrics.add(key, "untyped", help, &labels, *value),
                Value::Text(text) => info.push(label(key, text)),
            }
        }
        metrics.add(
            "info",
            "gauge",
            "The mount's states and settings, as labels.",
            &info.join(","),
            1,
        );
        let is_online = status.text("origin_state") == "online";
        metrics.add(
            "origin_online",
            "gauge",
            "Whether the origin answers.",
            &labels,
            is_online.into(),
        );
        let is_ok = status.text("cache_state") == "ok";
        metrics.add("cache_ok", "gauge", "Whether the cache's disk works.", &labels, is_ok.into());
    }
    metrics.0.into_values().flatten().collect::<Vec<_>>().join("\n")
}

fn label(name: &str, value: &str) -> String {
    format!("{name}=\"{}\"", value.replace('\\', "\\\\").replace('"', "\\\""))
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;
    use crate::control::Status;

    #[test]
    fn mounts_share_one_header_per_metric_and_a_dead_one_is_down() {
        let report = |mountpoint: &'static str, status| Report {
            mountpoint: Path::new(mountpoint),
            origin: Path::new("/slow"),
            status,
        };
        let text = render(&[
            report("/a", Some(Status::of("dirty_bytes=1 mode=cleaner"))),
            report("/dead", None),
            report("/b", Some(Status::of("dirty_bytes=2"))),
        ]);
        let dirty = "# TYPE fcache_dirty_bytes gauge\n\
            fcache_dirty_bytes{mountpoint=\"/a\"} 1\n\
            fcache_dirty_bytes{mountpoint=\"/b\"} 2\n";
        assert!(text.contains(dirty), "{text}");
        assert!(text.contains("fcache_up{mountpoint=\"/dead\"} 0"));
        assert!(text.contains("origin=\"/slow\",mode=\"cleaner\"} 1"));
    }

    #[test]
    fn label_values_are_escaped() {
        assert_eq!(label("a", r#"x"y\z"#), r#"a="x\"y\\z""#);
    }
}
