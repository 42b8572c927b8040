//! The timelines by volume. None can be changed without the next checkpoint hearing of it.

use rustc_hash::FxHashMap;

use super::timeline::Timeline;
use crate::numbers::VolumeId;

#[derive(Default)]
pub(super) struct Tracked {
    /// With whether it is among the touched.
    all: FxHashMap<VolumeId, (Timeline, bool)>,
    touched: Vec<VolumeId>,
}

impl Tracked {
    pub fn get(&self, id: VolumeId) -> Option<&Timeline> {
        Some(&self.all.get(&id)?.0)
    }

    pub fn iter(&self) -> impl Iterator<Item = (VolumeId, &Timeline)> {
        self.all.iter().map(|(&id, (timeline, _))| (id, timeline))
    }

    #[inline]
    pub fn edit(&mut self, id: VolumeId) -> Option<&mut Timeline> {
        let (timeline, touched) = self.all.get_mut(&id)?;
        if !std::mem::replace(touched, true) {
            self.touched.push(id);
        }
        Some(timeline)
    }

    /// `change` returns whether it made any.
    pub fn edit_if(&mut self, id: VolumeId, change: impl FnOnce(&mut Timeline) -> bool) {
        if self.all.get_mut(&id).is_some_and(|(timeline, _)| change(timeline)) {
            self.edit(id);
        }
    }

    pub fn edit_all(&mut self, mut change: impl FnMut(VolumeId, &mut Timeline)) {
        for id in self.all.keys().copied().collect::<Vec<_>>() {
            change(id, self.edit(id).expect("listed"));
        }
    }

    /// `new` counts only if it has none.
    pub fn edit_or(&mut self, id: VolumeId, new: Timeline) -> &mut Timeline {
        self.all.entry(id).or_insert((new, false));
        self.edit(id).expect("it is there")
    }

    pub fn remove(&mut self, id: VolumeId) {
        self.all.remove(&id);
    }

    /// Those that may have changed since the last call, or all.
    pub fn take(&mut self, all: bool) -> Vec<(VolumeId, &Timeline)> {
        for id in &self.touched {
            self.all.entry(*id).and_modify(|(_, touched)| *touched = false);
        }
        let with_timeline = |id| Some((id, &self.all.get(&id)?.0));
        let touched = self.touched.drain(..).filter_map(with_timeline).collect();
        if all { self.iter().collect() } else { touched }
    }
}
