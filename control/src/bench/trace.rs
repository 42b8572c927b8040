//! Block traces from a file: MSR Cambridge CSV, or `version,time,op,size,lbn`.
//!
//! Requests are widened to whole blocks of their volume, and their times are ignored.

use std::collections::BTreeMap;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use csv::StringRecord;
use skink_dataplane::{BLOCK_BYTES, BlockSize, TRANSFER_BYTES_MAX};

use crate::units::Size;

const FILE_BYTES_MAX: Size = Size(4 << 30);
const REQUEST_BYTES_MAX: u64 = 64 << 20;
const VOLUME_BYTES_MAX: u64 = 4 << 50;
pub const TENANTS_MAX: usize = 64;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Access {
    pub write: bool,
    pub bytes: Range<u64>,
}

fn widen(grain: BlockSize, bytes: Range<u64>) -> Range<u64> {
    bytes.start >> grain.shift() << grain.shift()..bytes.end.next_multiple_of(1 << grain.shift())
}

impl Access {
    pub fn length(&self) -> u64 {
        self.bytes.end - self.bytes.start
    }

    /// Whole blocks, in transfers that the store takes.
    pub fn covering(write: bool, bytes: Range<u64>) -> impl Iterator<Item = Self> + Clone {
        Self::in_units(BlockSize::Page, write, bytes)
    }

    fn in_units(
        grain: BlockSize,
        write: bool,
        bytes: Range<u64>,
    ) -> impl Iterator<Item = Self> + Clone {
        let Range { start, end } = if bytes.is_empty() { 0..0 } else { widen(grain, bytes) };
        let starts = (start..end).step_by(TRANSFER_BYTES_MAX);
        starts.map(move |start| Self {
            write,
            bytes: start..end.min(start + TRANSFER_BYTES_MAX as u64),
        })
    }
}

/// What one tenant does: a trace, from some point in it and round again.
#[derive(Clone)]
pub struct Script {
    accesses: Arc<[Access]>,
    start: usize,
}

impl Script {
    pub fn new(accesses: impl IntoIterator<Item = Access>) -> Self {
        Self { accesses: accesses.into_iter().collect(), start: 0 }
    }

    pub fn len(&self) -> usize {
        self.accesses.len()
    }

    pub fn get(&self, step: usize) -> &Access {
        &self.accesses[(self.start + step) % self.len()]
    }

    /// The size that its volume needs.
    pub fn span(&self) -> u64 {
        self.accesses.iter().map(|access| access.bytes.end).max().unwrap_or(BLOCK_BYTES)
    }

    pub fn longest(&self) -> u64 {
        self.accesses.iter().map(Access::length).max().unwrap_or(0)
    }

    fn ranges(&self, wanted: impl Fn(&Access) -> bool) -> Vec<Range<u64>> {
        let mut ranges: Vec<_> = self
            .accesses
            .iter()
            .filter(|it| wanted(it))
            .map(|it| widen(BlockSize::Page, it.bytes.clone()))
            .collect();
        ranges.sort_unstable_by_key(|range| range.start);
        ranges.dedup_by(|next, range| {
            let joins = next.start <= range.end;
            range.end = if joins { range.end.max(next.end) } else { range.end };
            joins
        });
        ranges
    }

    /// The bytes that it touches.
    pub fn footprint(&self) -> u64 {
        self.ranges(|_| true).iter().map(|range| range.end - range.start).sum()
    }

    /// Writes all that this reads, since reading what was never written costs nothing.
    pub fn preparation(&self) -> Self {
        Self::new(
            self.ranges(|access| !access.write)
                .into_iter()
                .flat_map(|it| Access::covering(true, it)),
        )
    }
}

/// Deals the scripts to tenants. Those that share one start at even distances in it.
pub fn deal(scripts: &[Script], tenants: usize) -> Vec<Script> {
    let turns = tenants.div_ceil(scripts.len());
    let tenant = |at: usize| {
        let script = &scripts[at % scripts.len()];
        Script { start: script.len() * (at / scripts.len()) / turns, ..script.clone() }
    };
    (0..tenants).map(tenant).collect()
}

/// The disk that a row is about, whether it writes, and its bytes. `None` for other commands.
fn parse_row(row: &StringRecord) -> Result<Option<(String, bool, Range<u64>)>> {
    let number = |at: usize| {
        row[at].parse::<u64>().with_context(|| format!("column {} is not a whole number", at + 1))
    };
    let kind = |at: usize| row[at].to_ascii_lowercase();
    let (disk, write, offset, size) = match row.len() {
        5 => {
            let write = match u8::from_str_radix(row[2].trim_start_matches("0x"), 16)
                .context("column 3 is not a SCSI code in hexadecimal, like 28 or 2a")?
            {
                0x08 | 0x28 | 0x88 | 0xa8 => false,
                0x0a | 0x2a | 0x8a | 0xaa => true,
                _ => return Ok(None),
            };
            (String::new(), write, number(4)?.saturating_mul(512), number(3)?)
        }
        7 if ["read", "write"].contains(&&*kind(3)) => {
            (format!("{} {}", &row[1], &row[2]), kind(3) == "write", number(4)?, number(5)?)
        }
        7 => bail!("column 4 is neither Read nor Write"),
        _ => bail!(
            "expected version,time,op,size,lbn or Timestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime"
        ),
    };
    ensure!(size <= REQUEST_BYTES_MAX, "a request has 64 MiB at most");
    ensure!(offset <= VOLUME_BYTES_MAX - size, "the request passes 4 PiB");
    Ok(Some((disk, write, offset..offset + size)))
}

fn parse(text: &str, grain: BlockSize) -> Result<Vec<Script>> {
    let mut reader = csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .trim(csv::Trim::All)
        .from_reader(text.as_bytes());
    let (mut disks, mut skipped) = (BTreeMap::<String, Vec<Access>>::new(), 0);
    for row in reader.records() {
        let row = row?;
        let is_heading =
            ["version", "timestamp"].iter().any(|word| row[0].eq_ignore_ascii_case(word));
        if is_heading || row.iter().all(str::is_empty) {
            continue;
        }
        let line = || format!("line {}", row.position().map_or(0, csv::Position::line));
        if let Some((disk, write, bytes)) =
            parse_row(&row).with_context(line)?.filter(|it| !it.2.is_empty())
        {
            disks.entry(disk).or_default().extend(Access::in_units(grain, write, bytes));
            ensure!(disks.len() <= TENANTS_MAX, "it has more than {TENANTS_MAX} disks");
        } else {
            skipped += 1;
        }
    }
    if skipped > 0 {
        crate::output::note(format_args!(
            "rows left out, as they neither read nor write: {skipped}"
        ));
    }
    ensure!(!disks.is_empty(), "it has no reads or writes");
    Ok(disks.into_values().map(Script::new).collect())
}

/// A script for each disk in the files.
pub fn load(paths: &[impl AsRef<Path>], grain: BlockSize) -> Result<Vec<Script>> {
    let mut scripts = Vec::new();
    for path in paths.iter().map(AsRef::as_ref) {
        let parsed = crate::text::read(path, FILE_BYTES_MAX).and_then(|text| parse(&text, grain));
        scripts.extend(parsed.with_context(|| path.display().to_string())?);
    }
    ensure!(scripts.len() <= TENANTS_MAX, "the traces have more than {TENANTS_MAX} disks");
    Ok(scripts)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<Vec<Script>> {
        super::parse(text, BlockSize::Page)
    }

    fn accesses(text: &str) -> Vec<Vec<(bool, u64, u64)>> {
        let blocks =
            |access: &Access| (access.write, access.bytes.start / 4096, access.bytes.end / 4096);
        parse(text)
            .unwrap()
            .iter()
            .map(|script| script.accesses.iter().map(blocks).collect())
            .collect()
    }

    #[test]
    fn both_forms_are_widened_to_blocks_and_cut_to_transfers() {
        let scsi = "version,time,op,size,lbn\n1,5,2a,1024,7\n\n1,6,35,0,0\n1, 7, 28, 2097152, 0\n";
        assert_eq!(accesses(scsi), [[(true, 0, 2), (false, 0, 256), (false, 256, 512)]]);
        let msr = "1,web,1,Write,8192,4096,9\n2,\"web\",0,Read,0,512,9\n";
        assert_eq!(accesses(msr), [[(false, 0, 1)], [(true, 2, 3)]]);
    }

    #[test]
    fn a_bad_row_is_refused_by_its_line() {
        for row in [
            "1,2",
            "1,5,zz,1,1",
            "1,5,2a,-1,1",
            "1,5,2a,1,18446744073709551615",
            "1,h,0,Trim,0,1,1",
        ] {
            let error = parse(&format!("1,5,2a,512,0\n{row}\n")).err().unwrap();
            assert!(format!("{error:#}").starts_with("line 2: "), "{error:#}");
        }
        assert!(parse("version,time,op,size,lbn\n").is_err());
    }
}
