//! The composite temperature, and its thresholds.

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Kelvin(pub u16);

impl Kelvin {
    /// Without a sensor. The field has no value for "unknown", and monitors take zero for a fault.
    const NOMINAL: Self = Self::of_celsius(30);
    pub const WARNING: Self = Self::of_celsius(70);
    pub const CRITICAL: Self = Self::of_celsius(85);

    const fn of_celsius(celsius: i16) -> Self {
        Self(273u16.saturating_add_signed(celsius))
    }

    /// That of the hottest drive. One that reports absolute zero has no sensor.
    pub fn composite(readings: impl IntoIterator<Item = i32>) -> Self {
        let readings = readings.into_iter().filter_map(|it| i16::try_from(it).ok());
        readings.map(Self::of_celsius).filter(|it| it.0 > 0).max().unwrap_or(Self::NOMINAL)
    }
}

/// The Temperature Threshold feature.
#[derive(Clone, Copy)]
pub(super) struct Thresholds {
    over: Kelvin,
    under: Kelvin,
}

impl Default for Thresholds {
    fn default() -> Self {
        Self { over: Kelvin::WARNING, under: Kelvin(0) }
    }
}

impl Thresholds {
    /// The one that a command's CDW11 selects, if that is for the composite or for all sensors.
    pub fn selected(&mut self, dword: u32) -> Option<&mut Kelvin> {
        match (dword >> 16 & 0xf, dword >> 20 & 3) {
            (0 | 0xf, 0) => Some(&mut self.over),
            (0 | 0xf, 1) => Some(&mut self.under),
            _ => None,
        }
    }

    pub fn are_crossed_by(self, temperature: Kelvin) -> bool {
        temperature >= self.over || temperature <= self.under
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_hottest_drive_that_has_a_sensor_counts() {
        let composite =
            |readings: &[Option<i32>]| Kelvin::composite(readings.iter().flatten().copied());
        assert_eq!(composite(&[Some(20), None, Some(75), Some(-5)]), Kelvin(348));
        assert_eq!(composite(&[Some(-5), Some(-273)]), Kelvin(268));
        assert_eq!(composite(&[None, Some(-273), Some(65262)]), Kelvin::NOMINAL);
    }
}
