//! The metrics, in Prometheus's text format.

use std::collections::BTreeMap;
use std::fmt::Display;

use skink_dataplane::{BLOCK_BYTES, Flow, Health, LinkStatus, Status, Traffic, VolumeName};
use skink_service::warnings::members;

use crate::calls::Overview;
use crate::commands::status::usage;
use crate::output::printable;

/// One label, with any text as its value.
fn label(name: &str, value: impl Display) -> String {
    format!(
        "{name}=\"{}\"",
        printable(&value.to_string()).replace('\\', r"\\").replace('"', "\\\"")
    )
}

#[derive(Default)]
struct Page(String);

impl Page {
    fn heading(&mut self, name: &str, kind: &str, help: &str) {
        self.0 += &format!("# HELP skink_{name} {help}\n# TYPE skink_{name} {kind}\n");
    }

    fn sample(&mut self, name: &str, labels: &str, value: impl Display) {
        self.0 += &match labels {
            "" => format!("skink_{name} {value}\n"),
            _ => format!("skink_{name}{{{labels}}} {value}\n"),
        };
    }

    /// A counter if its name says so, and otherwise a gauge.
    fn each<V: Display>(
        &mut self,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = (String, V)>,
    ) {
        self.heading(name, if name.ends_with("_total") { "counter" } else { "gauge" }, help);
        samples.into_iter().for_each(|(labels, value)| self.sample(name, &labels, value));
    }

    fn store(&mut self, status: &Status, warnings: usize) {
        let life = &status.lifetime;
        for (name, help, value) in [
            (
                "read_only",
                "1 if a device failure has made the store refuse writes.",
                status.read_only.is_some().into(),
            ),
            ("warnings", "The warnings that `skink status` and /health show.", warnings as u64),
            ("capacity_bytes", "What volumes may hold between them.", status.capacity),
            ("used_bytes", "What they hold, with snapshots and older versions.", status.used),
            ("full", "1 if a write of 1 MiB to new blocks would be refused.", status.full.into()),
            ("format_version", "The version of the format on the devices.", status.format.into()),
            ("old_format_bytes", "The data that `skink upgrade` would rewrite.", status.old_format),
            (
                "retired_segments",
                "Segments that are not used because of dead sectors.",
                status.retired_segments.into(),
            ),
            ("ram_cache_size_bytes", "The size of the RAM cache.", status.ram_cache),
            ("ram_cache_used_bytes", "What it holds.", status.ram_cache_used),
            (
                "cache_hit_blocks_total",
                "Blocks read from RAM or the cache device.",
                life.cache_hits,
            ),
            (
                "cache_device_hit_blocks_total",
                "Those that the cache device served.",
                life.flash_hits,
            ),
            ("cache_miss_blocks_total", "Blocks read from the chain.", life.cache_misses),
            ("tail_miss_blocks_total", "Those that lay on the tail link.", life.tail_misses),
            ("host_written_bytes_total", "What hosts have written.", life.bytes_written),
            (
                "device_written_bytes_total",
                "What that has cost the devices; mirrors count once.",
                life.device_blocks_written.saturating_mul(BLOCK_BYTES),
            ),
            (
                "cleaner_copied_bytes_total",
                "What the cleaner has copied.",
                life.blocks_moved.saturating_mul(BLOCK_BYTES),
            ),
            (
                "media_errors_total",
                "Blocks that failed their checksum or could not be read.",
                life.media_errors,
            ),
            (
                "repaired_blocks_total",
                "Bad copies that were rewritten from a mirror.",
                life.blocks_repaired,
            ),
            (
                "failed_commands_total",
                "NVMe commands that were answered with an error.",
                life.errors_logged,
            ),
            ("checkpoints_total", "Checkpoints made.", life.checkpoints),
            ("unsafe_shutdowns_total", "Starts that followed a crash.", life.unsafe_shutdowns),
            ("transactions_open", "Transactions that are open.", status.transactions as u64),
            ("transactions_begun_total", "Transactions begun.", life.transactions_begun),
            (
                "transactions_committed_total",
                "Those that committed writes.",
                life.transactions_committed,
            ),
            (
                "transaction_conflicts_total",
                "Those whose commits lost a conflict.",
                life.transaction_conflicts,
            ),
        ] {
            self.each(name, help, [(String::new(), value)]);
        }
        let parts = usage(status).map(|(part, _, bytes)| (label("part", part), bytes));
        self.each("used_part_bytes", "The parts that skink_used_bytes is the sum of.", parts);
        self.each(
            "uptime_seconds",
            "The time since the store was opened.",
            [(String::new(), status.seconds)],
        );
        let cores =
            status.busy_seconds.iter().enumerate().map(|(at, busy)| (label("core", at), busy));
        self.each("core_busy_seconds_total", "Time in polls that found work.", cores);
        let task = status
            .task
            .iter()
            .map(|it| (label("task", &it.name), it.done as f64 / it.total.max(1) as f64));
        self.each("task_done_ratio", "How far a scrub or a change of devices has got.", task);
    }

    fn chain(&mut self, status: &Status) {
        let links = |value: fn(&LinkStatus) -> u64| {
            status.links.iter().enumerate().map(move |(at, link)| (label("link", at), value(link)))
        };
        self.each("link_size_bytes", "A link's segments.", links(|it| it.size));
        self.each("link_live_bytes", "The live data in them.", links(|it| it.live));
        self.each("link_free_bytes", "Those that are ready to be written.", links(|it| it.free));
        self.each(
            "link_is_tail",
            "1 for the link that is being written.",
            links(|it| it.tail.into()),
        );
        let devices = members(status).map(|(role, it)| {
            let name = label("device", it.name.as_deref().unwrap_or("missing"));
            (
                [label("id", it.id), label("part_of", role), name].join(","),
                u8::from(it.health == Health::Good),
            )
        });
        self.each("device_good", "1 unless a device is stale or missing.", devices);
    }

    fn traffic(&mut self, traffic: &BTreeMap<VolumeName, Traffic>) {
        let flows = traffic.iter().flat_map(|(name, it)| {
            [("read", &it.reads), ("write", &it.writes)]
                .map(|(op, flow)| ([label("volume", name), label("op", op)].join(","), flow))
        });
        let bytes = flows.clone().map(|(labels, flow)| (labels, flow.bytes));
        self.each("volume_io_bytes_total", "What a volume's reads and writes have carried.", bytes);
        self.heading(
            "volume_io_seconds",
            "histogram",
            "Their time in the store. The count is their number.",
        );
        for (labels, flow) in flows {
            let mut count = 0;
            for (at, within) in flow.buckets.iter().enumerate() {
                count += within;
                // Every other one, so that thousands of volumes stay bearable.
                if at % 2 == 1 {
                    let bound = Flow::bound(at)
                        .map_or("+Inf".to_owned(), |it| it.as_secs_f64().to_string());
                    self.sample(
                        "volume_io_seconds_bucket",
                        &format!("{labels},le=\"{bound}\""),
                        count,
                    );
                }
            }
            self.sample("volume_io_seconds_sum", &labels, flow.nanoseconds as f64 / 1e9);
            self.sample("volume_io_seconds_count", &labels, count);
        }
    }
}

pub fn render(overview: &Overview, traffic: &BTreeMap<VolumeName, Traffic>) -> String {
    let Overview { status, warnings, connected, volumes, replicas, drives, .. } = overview;
    let mut page = Page::default();
    page.store(status, warnings.len());
    page.chain(status);
    let volumes = volumes.iter().map(|it| (label("volume", &it.volume.name), it));
    page.each(
        "volume_size_bytes",
        "A volume's size.",
        volumes.clone().map(|(name, it)| (name, it.volume.size)),
    );
    page.each(
        "volume_used_bytes",
        "What it holds of its own.",
        volumes.clone().map(|(name, it)| (name, it.used)),
    );
    let referenced = volumes.filter_map(|(name, it)| Some((name, it.referenced?)));
    page.each("volume_referenced_bytes", "All the data that it shows, its bases' too.", referenced);
    page.traffic(traffic);
    let mut hosts = BTreeMap::new();
    connected.iter().for_each(|it| *hosts.entry(label("host", &it.nqn)).or_insert(0) += 1);
    page.each("host_controllers", "The paths by which a host is connected.", hosts);
    let lags = replicas.iter().filter_map(|it| {
        let place = it.address.map_or("here".to_owned(), |address| address.to_string());
        Some(([label("volume", &it.volume), label("replica", place)].join(","), it.lag_seconds?))
    });
    page.each(
        "replica_lag_seconds",
        "The time since a replica was known to be current.",
        lags.collect::<BTreeMap<_, _>>(),
    );
    let drives = drives.iter().map(|(name, drive)| (label("drive", name), drive));
    let heat = drives.clone().filter_map(|(name, it)| Some((name, it.celsius?)));
    page.each("drive_temperature_celsius", "Of a drive that Skink's own drivers run.", heat);
    let wear = drives.filter_map(|(name, it)| Some((name, f64::from(it.percent_worn?) / 100.0)));
    page.each("drive_worn_ratio", "The part of its rated life that it has used.", wear);
    page.0
}
