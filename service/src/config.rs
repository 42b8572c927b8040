//! skink.toml: where the store's devices are, and how to serve it.

use std::fmt::Display;
use std::num::NonZeroU32;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use skink_dataplane::{Array, Cleaning, Nqn, Placement, Settings, Topology};
use toml_edit::{DocumentMut, InlineTable, Value};

use crate::address::{self, Endpoint};
use crate::devices::DeviceSpec;
use crate::text;
use crate::units::{self, Cores, Size};

const FILE_BYTES_MAX: Size = Size(1 << 20);

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Config {
    #[serde(skip_serializing, default)]
    links: Vec<ArraySpec>,
    #[serde(skip_serializing)]
    meta: Option<ArraySpec>,
    #[serde(skip_serializing)]
    cache: Option<DeviceSpec>,
    /// Devices that may have just become part of the store.
    #[serde(skip_serializing, default)]
    pub joining: Vec<DeviceSpec>,
    pub ram_cache: Option<Size>,
    pub cleaner: Option<Cleaning>,
    pub placement: Option<Placement>,
    pub clean_ahead: Option<bool>,
    pub power_saving: Option<bool>,
    #[serde(default, deserialize_with = "whole_seconds")]
    pub tx_seconds: Option<NonZeroU32>,
    pub device_wait: Option<Time>,
    pub listen: Option<Listeners>,
    pub advertise: Option<Advertised>,
    pub metrics: Option<Metrics>,
    pub cores: Option<Cores>,
    pub nqn: Option<Nqn>,
    pub allow_any_host: Option<bool>,
    pub trust_loopback: Option<bool>,
    /// What was understood of values that may have been meant otherwise.
    #[serde(skip)]
    pub remarks: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Time(pub Duration);

#[derive(Clone, Debug, PartialEq)]
pub struct Listeners(pub Vec<Endpoint>);

#[derive(Clone, Debug, PartialEq)]
pub struct Advertised(pub Vec<Endpoint>);

fn endpoints(
    list: &str,
    parse: fn(&str) -> Result<Endpoint, &'static str>,
) -> Result<Vec<Endpoint>, &'static str> {
    list.split(',').map(parse).collect()
}

fn spell(endpoints: &[Endpoint]) -> String {
    endpoints.iter().map(Endpoint::to_string).collect::<Vec<_>>().join(", ")
}

/// Where to serve metrics; `off` is nowhere.
#[derive(Clone, Debug, PartialEq)]
pub struct Metrics(pub Option<Endpoint>);

impl Metrics {
    pub const USUAL_PORT: u16 = 9420;
}

impl std::str::FromStr for Metrics {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_off = text.trim().eq_ignore_ascii_case("off");
        let found = (!is_off).then(|| Endpoint::parse_usable(text, Self::USUAL_PORT)).transpose();
        found.map(Self).map_err(|_| "not off, nor an address like 127.0.0.1:9420")
    }
}

fn remarks(text: &str) -> Vec<String> {
    let mut remarks = Vec::new();
    for (key, value) in text.parse::<toml::Table>().unwrap_or_default() {
        let remark = match key.as_str() {
            "ram-cache" => Size::remark,
            "device-wait" | "tx-seconds" => units::time_remark,
            "listen" | "advertise" | "metrics" => address::remark,
            _ => continue,
        };
        for part in list_text(&value).unwrap_or_default().split(',') {
            let said = |it| format!("skink.toml: `{key} = {part}` is understood as {it}");
            remarks.extend(remark(part).map(said));
        }
    }
    remarks
}

/// The line, what is wrong there, and what to write instead.
fn explain(text: &str, error: &toml::de::Error) -> anyhow::Error {
    let start = error.span().map_or(0, |span| span.start).min(text.len());
    let line = 1 + text.as_bytes()[..start].iter().filter(|&&byte| byte == b'\n').count();
    let mut message = error
        .message()
        .replace("unknown field", "unknown key")
        .replace("unknown variant", "unknown value")
        .replace("a boolean", "true or false, without quotes");
    let source = text.lines().nth(line - 1).unwrap_or_default();
    if source.contains(['\u{a0}', '“', '”', '‘', '’']) {
        message += "; the line has a non-breaking space or a curly quote, so type it again";
    }
    if message.starts_with("duplicate key") {
        let key = error.span().and_then(|span| text.get(span)).unwrap_or_default();
        message = format!("`{key}` is given twice; remove one");
    } else if ["invalid float", "invalid integer", "invalid date"]
        .iter()
        .any(|it| message.starts_with(it))
    {
        message += "; text must be quoted";
    }
    // Such a message quotes the word, and then those that would do.
    let mut quoted = message.split('`').skip(1).step_by(2);
    let nearest = quoted.next().filter(|_| message.starts_with("unknown")).and_then(|word| {
        let distances =
            quoted.map(|it| (strsim::damerau_levenshtein(&word.to_lowercase(), it), it));
        distances.min().filter(|&(distance, _)| distance <= 2)
    });
    match nearest.zip(message.split_once(", expected")) {
        Some(((_, word), (problem, _))) => {
            anyhow!("line {line}: {problem}; did you mean `{word}`?")
        }
        None => anyhow!("line {line}: {message}"),
    }
}

/// A device, `{ mirror = [...] }` of devices, or `{ stripe = [...] }` of either.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "toml::Value")]
struct ArraySpec(Array<DeviceSpec>);

/// The parts of `value` if it is a table of this `kind`; otherwise itself.
fn parts<'a>(value: &'a toml::Value, kind: &str) -> &'a [toml::Value] {
    let table = value.as_table().filter(|table| table.len() == 1);
    let parts = table.and_then(|table| table.get(kind)?.as_array());
    parts.filter(|parts| !parts.is_empty()).map_or(std::slice::from_ref(value), Vec::as_slice)
}

fn joined(mut parts: Vec<Value>, kind: &str) -> Value {
    match parts.len() {
        1 => parts.remove(0),
        _ => InlineTable::from_iter([(kind, Value::from_iter(parts))]).into(),
    }
}

impl TryFrom<toml::Value> for ArraySpec {
    type Error = &'static str;

    fn try_from(value: toml::Value) -> Result<Self, Self::Error> {
        const MALFORMED: &str = r#"expected "PATH", { mirror = ["A", "B"] } or { stripe = [...] }"#;
        let device = |value: &toml::Value| DeviceSpec::existing(value.as_str().ok_or(MALFORMED)?);
        let column = |value| parts(value, "mirror").iter().map(device).collect();
        Ok(Self(Array(parts(&value, "stripe").iter().map(column).collect::<Result<_, _>>()?)))
    }
}

impl ArraySpec {
    fn value(&self) -> Value {
        let columns = self.0.map(|device| Value::from(device.to_string())).0;
        joined(columns.into_iter().map(|sides| joined(sides, "mirror")).collect(), "stripe")
    }
}

impl Config {
    pub fn load(path: &Path) -> Result<Self> {
        let config = text::read(path, FILE_BYTES_MAX).and_then(|text| {
            let config = toml::from_str(&text).map_err(|error| explain(&text, &error))?;
            Ok(Self { remarks: remarks(&text), ..config })
        });
        let config = config.with_context(|| path.display().to_string())?;
        if config.links.is_empty() {
            bail!("{}: `links` is empty; name the devices, or run `skink import`", path.display());
        }
        Ok(config)
    }

    pub fn devices(&self) -> Topology<DeviceSpec> {
        Topology {
            links: self.links.iter().map(|link| link.0.clone()).collect(),
            meta: self.meta.clone().map(|meta| meta.0),
            cache: self.cache.clone(),
        }
    }

    pub fn set_devices(&mut self, devices: Topology<DeviceSpec>) {
        self.links = devices.links.into_iter().map(ArraySpec).collect();
        (self.meta, self.cache) = (devices.meta.map(ArraySpec), devices.cache);
        self.joining.clear();
    }

    pub fn save(&self, path: &Path) -> Result<()> {
        let heading = "# Where this store's devices are, and how to serve it.";
        self.save_devices_in(&format!("{heading}\nlinks = []\n{}", toml::to_string(self)?), path)
    }

    /// Leaves the rest of the file as it is now, comments included.
    pub fn save_devices(&self, path: &Path) -> Result<()> {
        let text = text::read(path, FILE_BYTES_MAX).with_context(|| path.display().to_string())?;
        self.save_devices_in(&text, path)
    }

    fn save_devices_in(&self, text: &str, path: &Path) -> Result<()> {
        let mut document: DocumentMut = text.parse().with_context(|| path.display().to_string())?;
        let joining = self.joining.iter().map(DeviceSpec::to_string);
        for (key, value) in [
            ("links", Some(self.links.iter().map(ArraySpec::value).collect())),
            ("meta", self.meta.as_ref().map(ArraySpec::value)),
            ("cache", self.cache.as_ref().map(|cache| cache.to_string().into())),
            ("joining", (!self.joining.is_empty()).then(|| joining.collect::<Value>())),
        ] {
            match value {
                Some(value) => document[key] = value.into(),
                None => drop(document.remove(key)),
            }
        }
        text::replace(path, &document.to_string())
    }

    /// For a store that is open only for the length of one command.
    pub fn brief_settings(&self) -> Settings {
        let mut settings = Settings::default();
        (settings.ram_cache_bytes, settings.port_pages, settings.serves_hosts) = (0, 0, false);
        settings.cleaner = self.cleaner.unwrap_or_default();
        settings.placement = self.placement.unwrap_or_default();
        settings.clean_ahead = self.clean_ahead;
        if let Some(seconds) = self.tx_seconds {
            settings.transaction_age_max = Duration::from_secs(seconds.get().into());
        }
        settings.power_saving = self.power_saving == Some(true);
        settings
    }

    pub fn settings(&self, cores: usize) -> Result<Settings> {
        let (mut settings, usual) = (self.brief_settings(), Settings::default());
        (settings.cores, settings.port_pages) = (cores, usual.port_pages);
        settings.ram_cache_bytes = self.ram_cache.map_or(usual.ram_cache_bytes, |size| size.0);
        let memory = nix::sys::sysinfo::sysinfo()?.ram_total();
        if settings.ram_cache_bytes >= memory {
            let (cache, memory) = (Size(settings.ram_cache_bytes), Size(memory));
            bail!(
                "a RAM cache of {cache} does not fit in this machine's {memory}; choose a smaller one"
            );
        }
        Ok(settings)
    }
}

/// Values that TOML holds as text, or in another form that `$text` can make text of.
macro_rules! as_text {
    ($type:ty, $text:expr, $parse:expr, $print:expr) => {
        impl Serialize for $type {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(&$print(self))
            }
        }

        impl<'de> Deserialize<'de> for $type {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                parse_text(deserializer, $text, $parse)
            }
        }
    };
}

as_text!(Size, plain_text, str::parse, |size: &Size| size.exact());
as_text!(Time, plain_text, |it| units::time(it).map(Time), |it: &Time| humantime::format_duration(
    it.0
));
as_text!(Metrics, plain_text, str::parse, |it: &Metrics| it
    .0
    .as_ref()
    .map_or("off".to_owned(), Endpoint::to_string));
as_text!(DeviceSpec, plain_text, DeviceSpec::existing, DeviceSpec::to_string);
as_text!(Cores, list_text, str::parse, Cores::to_string);
as_text!(
    Listeners,
    list_text,
    |it| endpoints(it, address::listener).map(Listeners),
    |it: &Listeners| spell(&it.0)
);
as_text!(
    Advertised,
    list_text,
    |it| endpoints(it, address::advertised).map(Advertised),
    |it: &Advertised| spell(&it.0)
);

fn whole_seconds<'de, D: Deserializer<'de>>(from: D) -> Result<Option<NonZeroU32>, D::Error> {
    let parse = |text: &str| {
        let time = units::time(text).ok().filter(|it| it.subsec_nanos() == 0);
        let seconds = time.and_then(|it| NonZeroU32::new(it.as_secs().try_into().ok()?));
        seconds.ok_or("not a whole number of seconds above 0, like 60 or \"2min\"")
    };
    parse_text(from, plain_text, parse).map(Some)
}

/// Text, or a bare number.
fn plain_text(value: &toml::Value) -> Option<String> {
    value.as_str().map(str::to_owned).or(value.as_integer().map(|number| number.to_string()))
}

/// Likewise, or a list of those, which it joins with commas.
fn list_text(value: &toml::Value) -> Option<String> {
    let items = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
    Some(items.iter().map(plain_text).collect::<Option<Vec<_>>>()?.join(","))
}

fn parse_text<'de, D: Deserializer<'de>, T, E: Display>(
    deserializer: D,
    text: fn(&toml::Value) -> Option<String>,
    parse: fn(&str) -> Result<T, E>,
) -> Result<T, D::Error> {
    let Some(text) = text(&toml::Value::deserialize(deserializer)?) else {
        let example = parse("").err().map(|error| format!(": {error}")).unwrap_or_default();
        return Err(de::Error::custom(format_args!("expected text in quotes{example}")));
    };
    parse(&text).map_err(de::Error::custom)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_saved_loads_in_any_encoding() {
        let links = ["a b.img", "/dev/disk/by-path/pci-0:0:1", "./mem:1", "ü\"\\"]
            .map(|text| DeviceSpec::existing(text).unwrap());
        let [a, b, c, d] = links;
        let stripe = Array(vec![vec![a.clone(), DeviceSpec::Missing], vec![b]]);
        let config = Config {
            links: vec![ArraySpec(stripe), ArraySpec(Array::single(c))],
            meta: Some(ArraySpec(Array(vec![vec![a.clone(), d]]))),
            cache: Some(a),
            cleaner: Some(Cleaning::CompactInBody),
            ram_cache: Some(Size(3 << 29)),
            cores: Some(Cores(vec![0, 2])),
            listen: Some(Listeners(
                ["[fe80::1%later0]:1", "127.0.0.1:2"]
                    .map(|it| address::listener(it).unwrap())
                    .into(),
            )),
            advertise: Some(Advertised(vec![address::advertised("192.0.2.1").unwrap()])),
            device_wait: Some(Time(Duration::from_secs(90))),
            metrics: Some(Metrics(None)),
            ..Config::default()
        };
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("skink.toml");
        config.save(&path).unwrap();
        let text = std::fs::read_to_string(&path).unwrap().replace('\n', "\r\n");
        let wide = |text: &str, bytes: fn(u16) -> [u8; 2]| {
            text.encode_utf16().flat_map(bytes).collect::<Vec<_>>()
        };
        let marked = format!("\u{feff}{text}");
        for bytes in
            [marked.clone().into(), wide(&marked, u16::to_be_bytes), wide(&text, u16::to_le_bytes)]
        {
            std::fs::write(&path, bytes).unwrap();
            assert_eq!(Config::load(&path).unwrap(), config);
        }
    }

    #[test]
    fn a_mistake_gets_its_line_and_its_fix() {
        for (line, fix) in [
            ("ram-cache = 'lots'", "like 4096"),
            ("ram-cache = 1.5", "in quotes"),
            ("ram-cache = 1G", "quoted"),
            ("ram_cache = '1G'", "did you mean `ram-cache`?"),
            ("secret = 'DHHC-1:00:hidden:'", "expected one of `links`"),
            ("cleaner = 'move_to_tail'", "did you mean `move-to-tail`?"),
            ("power-saving = 'yes'", "true or false"),
            ("tx-seconds = 0", "above 0"),
            ("cores = “0”", "curly quote"),
            ("cores =\u{a0}'0'", "non-breaking space"),
            ("listen = []", "like 127.0.0.1:4420"),
            ("listen = ['127.0.0.1:1', 4420]", "like 127.0.0.1:4420"),
            ("metrics = false", "off"),
            ("listen = 127.0.0.1:0", "quoted"),
            ("links = ['b']", "`links` is given twice"),
        ] {
            let text = format!("links = ['a']\n{line}\n");
            let message = explain(&text, &toml::from_str::<Config>(&text).unwrap_err()).to_string();
            assert!(message.starts_with("line 2: ") && message.contains(fix), "{line}: {message}");
            assert!(!message.contains("hidden"));
        }
    }

    #[test]
    fn numbers_and_lists_may_be_text_or_not() {
        let [plain, quoted] = [
            "tx-seconds = 120\ncores = [0, 2]\ndevice-wait = 60\nlisten = ['::1', '127.0.0.1']",
            "tx-seconds = '2min'\ncores = '0, 2'\ndevice-wait = '1m'\nlisten = '::1, 127.0.0.1'",
        ]
        .map(|text| toml::from_str::<Config>(text).unwrap());
        assert_eq!((plain.tx_seconds, &plain), (NonZeroU32::new(120), &quoted));
    }

    #[test]
    fn the_manual_has_every_key() {
        let manual = include_str!("../../docs/settings.md");
        let all = toml::from_str::<Config>("unheard-of = 1").unwrap_err();
        let keys: Vec<_> = all.message().split('`').skip(3).step_by(2).collect();
        assert!(keys.len() > 10);
        keys.iter().for_each(|key| assert!(manual.contains(&format!("| `{key}` |")), "{key}"));
    }
}
