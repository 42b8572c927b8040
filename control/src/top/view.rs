//! The screen.

use std::time::Duration;

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Color, Stylize};
use ratatui::text::{Line, Span as Text};
use ratatui::widgets::{Block, Paragraph, Row, Table};
use skink_dataplane::{BLOCK_BYTES, LinkStatus};

use super::rates::{Pace, Sample, Span};
use crate::calls::Overview;
use crate::output::{percent, printable, word};
use crate::units::Size;

const LINK_WIDTH_MIN: u16 = 22;
const LABEL_WIDTH: usize = 14;

fn count(per_second: f64) -> String {
    match per_second {
        ..10_000.0 => format!("{per_second:.0}"),
        _ => format!("{:.0} k", per_second / 1e3),
    }
}

fn throughput(bytes: f64) -> String {
    format!("{:.1} MB/s", bytes / 1e6)
}

fn time(time: Option<Duration>) -> String {
    match time.map(|it| it.as_secs_f64()) {
        None => "-".to_owned(),
        Some(seconds @ ..1e-3) => format!("{:.0} µs", seconds * 1e6),
        Some(seconds @ ..10.0) => format!("{:.1} ms", seconds * 1e3),
        Some(_) => "long".to_owned(),
    }
}

fn share(part: f64, whole: f64) -> String {
    if whole > 0.0 { format!("{:.0}%", 100.0 * part / whole) } else { "-".to_owned() }
}

/// Solid up to the first fraction, and shaded up to the second.
fn bar(width: usize, [solid, shaded]: [f64; 2], color: Color) -> Vec<Text<'static>> {
    let [solid, shaded] =
        [solid, shaded.max(solid)].map(|it| ((it * width as f64).round() as usize).min(width));
    vec![
        "█".repeat(solid).fg(color),
        "▒".repeat(shaded - solid).fg(color),
        "·".repeat(width - shaded).dark_gray(),
    ]
}

fn field(name: &str, rest: impl IntoIterator<Item = Text<'static>>) -> Line<'static> {
    std::iter::once(format!(" {name:width$}", width = LABEL_WIDTH - 1).bold()).chain(rest).collect()
}

fn summary(span: Span<'_>, is_live: bool) -> Vec<Line<'static>> {
    let Overview { status, warnings, connected, .. } = &span.0[1].overview;
    let text = |name, text: String| field(name, [text.into()]);
    let mut lines: Vec<_> =
        warnings.iter().take(3).map(|it| field("health", [printable(it).red()])).collect();
    if !is_live {
        lines = vec![field("health", ["the appliance does not answer; waiting for it".red()])];
    } else if lines.is_empty() {
        let up = humantime::format_duration(Duration::from_secs(status.seconds as u64));
        lines.push(field(
            "health",
            ["good".green(), format!("; up {up}; controllers: {}", connected.len()).into()],
        ));
    }
    let used = format!(
        " {} of {} ({})",
        Size(status.used),
        Size(status.capacity),
        percent(status.used, status.capacity)
    );
    let fill = status.used as f64 / status.capacity.max(1) as f64;
    lines.push(field("used", bar(20, [fill; 2], Color::Cyan).into_iter().chain([used.into()])));
    for (row, loads) in span.loads().chunks(4).enumerate() {
        let cells = loads.iter().flat_map(|&load| {
            bar(10, [load; 2], Color::Yellow).into_iter().chain([format!(
                " {:5}",
                share(load, 1.0)
            )
            .into()])
        });
        lines.push(field(if row == 0 { "core load" } else { "" }, cells));
    }
    let (written, moved) = (
        span.rate(|it| it.bytes_written),
        span.rate(|it| it.blocks_moved.saturating_mul(BLOCK_BYTES)),
    );
    let cost = span.rate(|it| it.device_blocks_written.saturating_mul(BLOCK_BYTES)) / written;
    let cost = if cost.is_finite() { format!("{cost:.2}") } else { "-".to_owned() };
    lines.push(text(
        "cleaner",
        format!(
            "{}, copying {}; write amplification {cost}",
            word(status.cleaner),
            throughput(moved)
        ),
    ));
    let (hits, flash) = (span.rate(|it| it.cache_hits), span.rate(|it| it.flash_hits));
    let (reads, tail_hits) = (hits + span.rate(|it| it.cache_misses), span.rate(|it| it.tail_hits));
    let mut caches = format!(
        "RAM {} of {}, {} hits",
        Size(status.ram_cache_used),
        Size(status.ram_cache),
        share(hits - flash, reads)
    );
    if let Some(cache) = &status.cache {
        caches += &format!(
            "; device {} full, {} hits",
            percent(cache.used, cache.size),
            share(flash, reads)
        );
    }
    lines.push(text(
        "caches",
        format!("{caches}; tail {}", share(tail_hits, tail_hits + span.rate(|it| it.tail_misses))),
    ));
    let [begun, committed, conflicts] = [
        span.rate(|it| it.transactions_begun),
        span.rate(|it| it.transactions_committed),
        span.rate(|it| it.transaction_conflicts),
    ]
    .map(count);
    let open = status.transactions;
    lines.push(text(
        "transactions",
        format!(
            "{open} open; a second: {begun} begun, {committed} committed, {conflicts} conflicts"
        ),
    ));
    lines.extend(
        status
            .task
            .iter()
            .map(|it| text("running", format!("{}: {}", it.name, percent(it.done, it.total)))),
    );
    lines
}

fn draw_link(frame: &mut Frame<'_>, area: Rect, number: usize, link: &LinkStatus) {
    let (role, color) = if link.tail { ("tail", Color::Green) } else { ("body", Color::Blue) };
    let (state, border) = if link.degraded { (", degraded", Color::Red) } else { ("", color) };
    let block = Block::bordered().title(format!(" {number}: {role}{state} ")).border_style(border);
    let (inner, written) = (block.inner(area), link.size.saturating_sub(link.free));
    // The end of a path tells more than its start.
    let name: Vec<_> = printable(&link.device).chars().collect();
    let lines = vec![
        Line::from(String::from_iter(&name[name.len().saturating_sub(inner.width.into())..])),
        bar(
            inner.width.into(),
            [link.live, written].map(|it| it as f64 / link.size.max(1) as f64),
            color,
        )
        .into(),
        format!("{} live of {}", percent(link.live, link.size), Size(link.size)).into(),
    ];
    frame.render_widget(Paragraph::new(lines).block(block), area);
}

/// As many links as fit, with the tail among them.
fn draw_chain(frame: &mut Frame<'_>, area: Rect, links: &[LinkStatus]) {
    let shown = usize::from(area.width / LINK_WIDTH_MIN).max(1).min(links.len());
    let first = (links.iter().position(|it| it.tail).unwrap_or(0) + 1).saturating_sub(shown);
    let areas = Layout::horizontal(vec![Constraint::Fill(1); shown]).spacing(1).split(area);
    for (&cell, (number, link)) in areas.iter().zip(links.iter().enumerate().skip(first)) {
        draw_link(frame, cell, number, link);
        if number + 1 < first + shown {
            frame.render_widget("→", Rect::new(cell.right(), cell.y + 2, 1, 1).intersection(area));
        }
    }
}

/// The busiest first.
fn draw_volumes(frame: &mut Frame<'_>, area: Rect, span: Span<'_>, skipped: usize) {
    let mut volumes: Vec<_> =
        span.0[1].overview.volumes.iter().map(|it| (it, span.paces(&it.volume.name))).collect();
    volumes.sort_by_key(|(_, [reads, writes])| {
        std::cmp::Reverse((reads.per_second + writes.per_second) as u64)
    });
    let row = |name: String, cells: Vec<String>| {
        Row::new(
            std::iter::once(Line::from(format!(" {name}")))
                .chain(cells.into_iter().map(|it| Line::from(it).right_aligned())),
        )
    };
    let cells = |it: &Pace| {
        [
            count(it.per_second),
            format!("{:.1}", it.bytes_per_second / 1e6),
            time(it.mean),
            time(it.tail),
        ]
    };
    let rows = volumes.iter().skip(skipped).take(area.height.into()).map(|(info, paces)| {
        row(printable(info.volume.name.as_str()), paces.iter().flat_map(cells).collect())
    });
    let heading = ["READS/S", "MB/S", "MEAN", "P99", "WRITES/S", "MB/S", "MEAN", "P99"];
    let widths =
        [Constraint::Fill(1)].into_iter().chain([7, 6, 8, 8, 8, 6, 8, 8].map(Constraint::Length));
    let heading = row("VOLUME".to_owned(), heading.map(str::to_owned).into()).bold().reversed();
    frame.render_widget(Table::new(rows, widths).header(heading), area);
}

pub fn draw(frame: &mut Frame<'_>, samples: [&Sample; 2], is_live: bool, skipped: usize) {
    let (span, links) = (Span(samples), &samples[1].overview.status.links);
    let lines = summary(span, is_live);
    let heights = [
        Constraint::Length(lines.len() as u16),
        Constraint::Length(5),
        Constraint::Fill(1),
        Constraint::Length(1),
    ];
    let [top, chain, volumes, keys] = Layout::vertical(heights).areas(frame.area());
    if volumes.height < 2 {
        return frame.render_widget("too few lines; enlarge the window, or press q", frame.area());
    }
    frame.render_widget(Paragraph::new(lines), top);
    draw_chain(frame, chain, links);
    draw_volumes(frame, volumes, span, skipped);
    frame.render_widget(
        format!(" links: {}   █ live  ▒ garbage  · free      ↑↓ scroll  q quit", links.len())
            .dark_gray(),
        keys,
    );
}
