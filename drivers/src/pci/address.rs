//! The name of a PCI function.

use std::fmt;
use std::str::FromStr;

/// Like `0000:00:10.0`. The domain may be left out when it is zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address {
    domain: u32,
    bus: u8,
    device: u8,
    function: u8,
}

fn parse(text: &str) -> Option<Address> {
    let hex = |digits: &str, most: u32| {
        let number = u32::from_str_radix(digits, 16).ok();
        number.filter(|&number| number <= most && !digits.starts_with('+'))
    };
    let (rest, function) = text.split_once('.')?;
    let (rest, device) = rest.rsplit_once(':')?;
    let (domain, bus) = rest.split_once(':').unwrap_or(("0", rest));
    Some(Address {
        domain: hex(domain, u32::MAX)?,
        bus: hex(bus, 0xff)? as u8,
        device: hex(device, 0x1f)? as u8,
        function: hex(function, 7)? as u8,
    })
}

impl FromStr for Address {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        parse(text).ok_or("a PCI address is like 0000:00:10.0; `skink doctor` lists the drives")
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { domain, bus, device, function } = self;
        write!(f, "{domain:04x}:{bus:02x}:{device:02x}.{function}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_have_one_spelling() {
        for (text, spelt) in [("0:1F.2", "0000:00:1f.2"), ("10000:e1:00.0", "10000:e1:00.0")] {
            assert_eq!(text.parse::<Address>().unwrap().to_string(), spelt);
        }
        for text in ["", "10.0", "00:20.0", "00:10.8", "0:0:0:0.0", "00:+1.0", "../00:10.0"] {
            assert!(text.parse::<Address>().is_err(), "{text}");
        }
    }
}
