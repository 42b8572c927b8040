//! Sizes, rates, counts, times and lists of CPUs, as users write them.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use skink_dataplane::Settings;

const BINARY_UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];

/// A number of bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Size(pub u64);

impl Size {
    /// In the largest unit that loses nothing.
    pub fn exact(self) -> String {
        let power = if self.0 == 0 { 0 } else { self.0.trailing_zeros() / 10 };
        format!("{}{}", self.0 >> (10 * power), BINARY_UNITS[power as usize])
    }

    /// What was understood, if `text` has no unit and is so small that one was probably meant.
    pub fn remark(text: &str) -> Option<String> {
        let bytes = text.trim().parse::<u64>().ok().filter(|it| (1..1 << 20).contains(it))?;
        Some(format!("{bytes} bytes; for more, give a unit, as in {bytes}M or {bytes}G"))
    }
}

impl FromStr for Size {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const MALFORMED: &str = "not a size, like 4096, 4k, 10G, 10GiB or 1.5 TiB";
        let text = text.trim().to_ascii_lowercase();
        let (number, unit) = text
            .split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
        let mut unit = unit.trim_start().chars();
        let scale = match (unit.next().map(|letter| "bkmgtpe".find(letter)), unit.as_str()) {
            (None | Some(Some(0)), "") => 1,
            (Some(Some(power @ 1..)), "" | "i" | "ib") => 1024u128.pow(power as u32),
            (Some(Some(power @ 1..)), "b") => 1000u128.pow(power as u32),
            _ => return Err(MALFORMED),
        };
        let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
        let digits: u128 = [whole, fraction].concat().parse().map_err(|_| MALFORMED)?;
        let divisor = 10u128.checked_pow(fraction.len() as u32).ok_or(MALFORMED)?;
        if scale == 1 && !digits.is_multiple_of(divisor) {
            return Err("a size is a whole number of bytes");
        }
        let bytes = digits.checked_mul(scale).and_then(|bytes| u64::try_from(bytes / divisor).ok());
        bytes.map(Self).ok_or("the size is too large")
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let power = self.0.max(1).ilog2() / 10;
        let number = format!("{:.1}", self.0 as f64 / (1u64 << (10 * power)) as f64);
        f.pad(&format!("{} {}", number.trim_end_matches(".0"), BINARY_UNITS[power as usize]))
    }
}

/// A volume's next size: `10G`, or `+1G` or `-1G` from the one that it has. JSON has bytes, or such text.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Value", into = "Value")]
pub enum NewSize {
    Exactly(Size),
    More(Size),
    Less(Size),
}

impl NewSize {
    pub fn applied_to(self, Size(now): Size) -> Size {
        Size(match self {
            Self::Exactly(size) => size.0,
            Self::More(size) => now.saturating_add(size.0),
            Self::Less(size) => now.saturating_sub(size.0),
        })
    }
}

impl FromStr for NewSize {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.trim().split_at_checked(1) {
            Some(("+", size)) => size.parse().map(Self::More),
            Some(("-", size)) => size.parse().map(Self::Less),
            _ => text.parse().map(Self::Exactly),
        }
    }
}

impl TryFrom<Value> for NewSize {
    type Error = &'static str;

    fn try_from(value: Value) -> Result<Self, Self::Error> {
        let bytes = value.as_u64().map(|bytes| Self::Exactly(Size(bytes)));
        bytes.map_or_else(|| value.as_str().unwrap_or_default().parse(), Ok)
    }
}

impl From<NewSize> for Value {
    fn from(size: NewSize) -> Self {
        match size {
            NewSize::Exactly(size) => size.0.into(),
            NewSize::More(size) => format!("+{}", size.0).into(),
            NewSize::Less(size) => format!("-{}", size.0).into(),
        }
    }
}

/// Bytes a second: a size, with `/s` or without, or bits as in `1Gbit/s` and `100Mbps`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bandwidth(pub u64);

/// `text` without its "a second".
fn each_second(text: &str) -> &str {
    let (text, lower) = (text.trim(), text.trim().to_ascii_lowercase());
    let suffix = ["/s", "/sec", "ps"].into_iter().find(|it| lower.ends_with(it));
    text[..text.len() - suffix.map_or(0, str::len)].trim_end()
}

impl Bandwidth {
    /// What was understood, if `text` leaves its unit in doubt.
    pub fn remark(text: &str) -> Option<String> {
        let (Self(bytes), amount) = (text.parse().ok()?, each_second(text));
        let in_doubt = amount.ends_with('b') || Size::remark(amount).is_some();
        in_doubt.then(|| {
            format!("{bytes} bytes a second; to be plain, write it like 200MB/s or 1Gbit/s")
        })
    }
}

impl FromStr for Bandwidth {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let amount = each_second(text);
        let lower = amount.to_ascii_lowercase();
        let (size, in_bits) = match lower.strip_suffix("bit").or(lower.strip_suffix("bits")) {
            Some(number) => (format!("{number}b"), true),
            None => (lower, text.trim().ends_with("bps")),
        };
        let Size(size) =
            size.parse().map_err(|_| "not a bandwidth, like 200M, 200MB/s or 1Gbit/s")?;
        Ok(Self(if in_bits { size.div_ceil(8) } else { size }))
    }
}

/// A whole number, like `5000`, `5,000`, `5k` or `1.5M`. Its units are powers of 1000.
pub fn count(text: &str) -> Result<u64, &'static str> {
    let text = text.trim();
    let mut groups = text.split([',', '_']);
    let in_threes = groups.next().is_some_and(|it| (1..=3).contains(&it.len()))
        && groups.all(|it| it.len() == 3);
    let digits = if in_threes { text.replace([',', '_'], "") } else { text.to_owned() };
    let scaled = || {
        let has_unit = text.ends_with(['k', 'K', 'm', 'M']);
        format!("{text}B").parse().ok().filter(|_| has_unit).map(|Size(count)| count)
    };
    digits.parse().ok().or_else(scaled).ok_or("not a whole number, like 5000, 5k or 1.5M")
}

/// A bare number is seconds.
pub fn time(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.trim().parse().ok().and_then(|it| Duration::try_from_secs_f64(it).ok());
    seconds
        .or_else(|| humantime::parse_duration(text).ok())
        .or_else(|| humantime::parse_duration(&text.to_lowercase()).ok())
        .ok_or("not a time, like 500ms, 90s, 15min or 2h")
}

/// What was understood, if `text` has months where minutes were probably meant.
pub fn time_remark(text: &str) -> Option<String> {
    let has_months = text.split(|c: char| !c.is_alphabetic()).any(|unit| unit == "M");
    (has_months && humantime::parse_duration(text).is_ok()).then(|| {
        let spelled = text.replace('M', " months ");
        let spelled = spelled.split_whitespace().collect::<Vec<_>>().join(" ");
        format!("{spelled}; for minutes, write {}", text.replace('M', "min"))
    })
}

/// CPUs, each named once.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cores(pub Vec<usize>);

impl Cores {
    /// These, if this process may use them; or else up to `usual` of those that it may.
    pub fn resolve(chosen: Option<Self>, usual: usize) -> anyhow::Result<Vec<usize>> {
        let available = skink_dataplane::available_cpus();
        let cpus =
            chosen.map_or_else(|| available.iter().copied().take(usual).collect(), |cores| cores.0);
        if let Some(cpu) = cpus.iter().find(|cpu| !available.contains(cpu)) {
            anyhow::bail!("CPU {cpu} is not available; choose cores from {}", Self(available));
        }
        Ok(cpus)
    }
}

impl FromStr for Cores {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const MALFORMED: &str = "not a list of distinct CPUs, like 0,2 or 0-3";
        let mut cpus = Vec::new();
        for part in text.split(',') {
            let (first, last) = part.split_once('-').unwrap_or((part, part));
            let [Ok(first), Ok(last)] = [first, last].map(|cpu| cpu.trim().parse::<u16>()) else {
                return Err(MALFORMED);
            };
            if first > last {
                return Err(MALFORMED);
            }
            for cpu in (first..=last).map(usize::from) {
                match cpus.len() {
                    _ if cpus.contains(&cpu) => return Err(MALFORMED),
                    Settings::CORES_MAX => return Err("a store runs on 256 cores at most"),
                    _ => cpus.push(cpu),
                }
            }
        }
        Ok(Self(cpus))
    }
}

impl fmt::Display for Cores {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0.iter().map(usize::to_string).collect::<Vec<_>>().join(","))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_parse_in_every_spelling() {
        let good = [
            ("4096", 4096),
            ("0", 0),
            ("4k", 4096),
            ("512B", 512),
            ("10G", 10 << 30),
            ("10gib", 10 << 30),
            (" 1.5 TiB ", 3 << 39),
            ("2GB", 2_000_000_000),
            ("1.5kb", 1500),
            ("18446744073709551615", u64::MAX),
        ];
        for (text, bytes) in good {
            assert_eq!(text.parse(), Ok(Size(bytes)), "{text}");
            assert_eq!(Size(bytes).exact().parse(), Ok(Size(bytes)));
        }
        for text in
            ["", "G", "-1", "1.5", "1..5G", "1,5G", "1 G B", "1e3", "16E", "1bb", "1é", "0x10"]
        {
            assert!(text.parse::<Size>().is_err(), "{text}");
        }
    }

    #[test]
    fn rates_counts_and_times_parse_in_every_spelling() {
        for (text, bytes, in_doubt) in [
            ("200M", 200 << 20, false),
            ("200MB/s", 200_000_000, false),
            ("1.5 GiB/S", 3 << 29, false),
            ("200MBps", 200_000_000, false),
            ("1Gbit/s", 125_000_000, false),
            ("100Mbps", 12_500_000, true),
            ("200Mb/s", 200_000_000, true),
            ("200/s", 200, true),
            ("0", 0, false),
        ] {
            assert_eq!(text.parse(), Ok(Bandwidth(bytes)), "{text}");
            assert_eq!(Bandwidth::remark(text).is_some(), in_doubt, "{text}");
        }
        for text in ["5000", "+5000", " 5k", "5 K", "5,000", "5_000", "0.005M"] {
            assert_eq!(count(text), Ok(5000), "{text}");
        }
        for text in ["", "k", "5.000", "5,00", "1,500k", "5kk", "5Ki", "-5"] {
            assert!(count(text).is_err(), "{text}");
        }
        for text in ["5400", "90m", "1h 30min", "1H30M", "90 Minutes"] {
            assert_eq!((time(text), time_remark(text)), (Ok(Duration::from_secs(5400)), None));
        }
        assert_eq!(time_remark("30M").unwrap(), "30 months; for minutes, write 30min");
    }

    #[test]
    fn cores_parse_as_lists_and_ranges() {
        assert_eq!("0,2".parse(), Ok(Cores(vec![0, 2])));
        assert_eq!("4, 0-2".parse(), Ok(Cores(vec![4, 0, 1, 2])));
        for text in ["", "0,0", "3-1", "0-", "a", "0-60000", "0-99999999999"] {
            assert!(text.parse::<Cores>().is_err(), "{text}");
        }
    }
}
