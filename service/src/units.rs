//! Sizes and lists of CPUs, as users write them.

use std::fmt;
use std::str::FromStr;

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
    fn cores_parse_as_lists_and_ranges() {
        assert_eq!("0,2".parse(), Ok(Cores(vec![0, 2])));
        assert_eq!("4, 0-2".parse(), Ok(Cores(vec![4, 0, 1, 2])));
        for text in ["", "0,0", "3-1", "0-", "a", "0-60000", "0-99999999999"] {
            assert!(text.parse::<Cores>().is_err(), "{text}");
        }
    }
}
