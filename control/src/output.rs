//! Results to standard output, and notes to standard error. Neither panics if its reader has gone.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use anyhow::Context;
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;
pub use skink_service::text::printable;

/// Standard output's reader has gone.
#[derive(Debug)]
pub struct Closed;

impl Display for Closed {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("standard output was closed")
    }
}

impl std::error::Error for Closed {}

pub fn bytes(bytes: &[u8]) -> anyhow::Result<()> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(bytes).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Err(Closed.into()),
        result => result.context("cannot write to standard output"),
    }
}

pub fn line(text: impl Display) -> anyhow::Result<()> {
    bytes(format!("{}\n", printable(&text.to_string())).as_bytes())
}

/// For text of our own. Names in it must have been made printable.
pub fn lines(text: impl Display) -> anyhow::Result<()> {
    text.to_string().split('\n').try_for_each(line)
}

pub fn json(value: &impl Serialize) -> anyhow::Result<()> {
    bytes(format!("{}\n", serde_json::to_string_pretty(value)?).as_bytes())
}

pub fn note(text: impl Display) {
    let _ = writeln!(io::stderr(), "{text}");
}

/// Standard error, for the log. Each write is one entry, and stays one line whatever names it holds.
pub struct Log;

impl Write for Log {
    fn write(&mut self, entry: &[u8]) -> io::Result<usize> {
        note(printable(String::from_utf8_lossy(entry).trim_end()));
        Ok(entry.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub fn percent(part: u64, whole: u64) -> String {
    format!("{:.0}%", 100.0 * part as f64 / whole.max(1) as f64)
}

/// One word for a shell.
pub fn quoted(word: &str) -> String {
    let plain = word.chars().all(|c| c.is_ascii_alphanumeric() || ".:-_/".contains(c));
    if plain { word.to_owned() } else { format!("'{}'", word.replace('\'', r"'\''")) }
}

pub fn table<const N: usize>(
    heading: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> anyhow::Result<()> {
    let rows: Vec<_> = std::iter::once(heading.map(str::to_owned)).chain(rows).collect();
    let widths: [usize; N] =
        std::array::from_fn(|at| rows.iter().map(|row| row[at].chars().count()).max().unwrap_or(0));
    rows.iter().try_for_each(|row| {
        let cells: Vec<_> =
            row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        line(cells.join("  ").trim_end())
    })
}

/// Drawn only on a terminal, and gone when dropped.
pub fn progress(what: &'static str, bytes: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{msg} {wide_bar} {bytes}/{total_bytes} {eta}")
        .expect("it is well formed");
    ProgressBar::new(bytes)
        .with_style(style)
        .with_message(what)
        .with_finish(indicatif::ProgressFinish::AndClear)
}

/// For an unknown number of bytes.
pub fn counting(what: &'static str) -> ProgressBar {
    let style = ProgressStyle::with_template("{msg} {bytes} {bytes_per_sec}");
    progress(what, 0).with_style(style.expect("it is well formed"))
}

/// For a copy of so many bytes, if that is known. One that is short, or goes to the terminal, has none.
pub fn copying(what: &'static str, bytes: Option<u64>, to_stdout: bool) -> ProgressBar {
    match bytes {
        _ if to_stdout && io::stdout().is_terminal() => ProgressBar::hidden(),
        None if !io::stdin().is_terminal() => counting(what),
        Some(bytes @ 0x400_0000..) => progress(what, bytes),
        _ => ProgressBar::hidden(),
    }
}

/// Runs work of unknown length. After a second, a terminal shows that it goes on.
pub fn waiting<T>(what: &'static str, work: impl FnOnce() -> T) -> T {
    if !io::stderr().is_terminal() {
        return work();
    }
    let style =
        ProgressStyle::with_template("{msg} {spinner} {elapsed}").expect("it is well formed");
    std::thread::scope(|scope| {
        let (_running, ended) = mpsc::channel::<()>();
        scope.spawn(move || {
            let goes_on = |millis| {
                ended.recv_timeout(Duration::from_millis(millis)) == Err(RecvTimeoutError::Timeout)
            };
            let bar = goes_on(1000).then(|| progress(what, 0).with_style(style));
            while goes_on(100) {
                bar.iter().for_each(ProgressBar::tick);
            }
        });
        work()
    })
}

/// Moves `bar` to so many blocks of so many.
pub fn in_blocks(bar: &ProgressBar) -> impl FnMut(u64, u64) {
    |done, total| {
        bar.set_length(total * skink_dataplane::BLOCK_BYTES);
        bar.set_position(done * skink_dataplane::BLOCK_BYTES);
    }
}

/// A value that JSON has as one word.
pub fn word(value: impl Serialize) -> String {
    serde_json::json!(value).as_str().unwrap_or_default().to_owned()
}

/// Any bytes as one line of text, from which they can be told: `\\`, `\t`, `\n` and `\xNN` are escapes.
pub fn escaped(bytes: &[u8]) -> String {
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            match c {
                _ if c == '\\' || skink_service::text::is_active(c) => text
                    .extend(c.encode_utf8(&mut [0; 4]).as_bytes().escape_ascii().map(char::from)),
                _ => text.push(c),
            }
        }
        text.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    text
}

/// A field of JSON with any bytes: as text if they are that, and otherwise in base 64 under another name.
pub fn field(name: &str, bytes: &[u8]) -> (String, serde_json::Value) {
    match str::from_utf8(bytes) {
        Ok(text) => (name.to_owned(), text.into()),
        Err(_) => {
            (format!("{name}_base64"), String::from(crate::calls::Base64(bytes.to_vec())).into())
        }
    }
}
