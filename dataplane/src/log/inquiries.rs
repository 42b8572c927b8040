//! Answers queries, and reads within bounds. What needs the shards' knowledge is an *inquiry*: all
//! are surveyed at one point in the log's order.

use slab::Slab;
use zerocopy::IntoBytes;

use super::Log;
use super::registrar::Answer;
use super::views::split_read;
use crate::catalog::{Access, Change, Replica, Step, Volume};
use crate::context::Context;
use crate::error::IoError;
use crate::mail::{Message, Order, Read, Reader, ToPort};
use crate::numbers::{BLOCK_BYTES, CoreId, Extent, Key, Lba, Stamp, Version, VolumeId};
use crate::request::Request;
use crate::shard::Source;
use crate::shard::survey::{Subject, Survey};
use crate::tx::table::answer;
use crate::versions::choice::{Load, cheapest};
use crate::versions::timeline::Timeline;
use crate::versions::{Bounds, Changed, Description, Point, Query, Span};

/// A read chooses among this many contents of each block, the newest within its bounds.
const CHOICES_MAX: usize = 32;

enum Asker {
    Read(Read, Bounds),
    Query(Box<Request>),
}

struct Inquiry {
    asker: Asker,
    /// The versions in question, and the latest when the survey was made.
    range: (Point, Point, Stamp),
    unanswered: usize,
    /// The answers so far, merged.
    found: Survey,
}

#[derive(Default)]
pub(super) struct Inquiries(Slab<Inquiry>);

impl Inquiries {
    /// The oldest versions of a volume that inquiries are about.
    pub fn held(&self, volume: VolumeId) -> impl Iterator<Item = Version> {
        self.0.iter().filter_map(move |(_, inquiry)| match inquiry.found.subject {
            Subject::Contents { extent, low, .. } if extent.volume == volume => Some(low),
            _ => None,
        })
    }

    fn start(
        &mut self,
        cx: &mut Context,
        asker: Asker,
        range: (Point, Point, Stamp),
        subject: Subject,
    ) {
        let (contents, reads, changes) = Default::default();
        let found = Survey {
            inquiry: self.0.vacant_key(),
            subject,
            contents,
            reads,
            changes,
            reached: Lba::END,
        };
        let unanswered = cx.mail.order_all(|| Order::Survey(Box::new(found.clone())));
        self.0.insert(Inquiry { asker, range, unanswered, found });
    }
}

/// Reads at `at`, or fails, and tells the port which versions have that.
fn finish_read(cx: &mut Context, read: Read, result: Result<(Version, [Stamp; 2]), IoError>) {
    let Reader::Port { core, slot, .. } = read.reader else {
        unreachable!("only ports have bounds")
    };
    let stamps = result.map(|(_, stamps)| stamps).unwrap_or_default();
    cx.mail.send(CoreId(core.into()), Message::Port(ToPort::Range { slot, stamps }));
    match result {
        Ok((at, _)) => split_read(cx, Read { at, ..read }),
        Err(error) => crate::shard::refuse(cx, read, error),
    }
}

fn load(cx: &Context, survey: &Survey, source: Source) -> Load {
    let reads = survey.reads.iter().filter(|it| it.0 == source).map(|it| it.1).sum();
    match source {
        Source::Cache(member) => {
            let seeks = cx.members.devices.get(&member).is_some_and(|device| device.seeks());
            Load { seeks, readers: 1, reads, writes: cx.chain.writes(member) }
        }
        Source::Link(id) => cx.geometry().link(id).map_or_else(Load::default, |link| Load {
            seeks: cx.members.seeks(link),
            readers: if cx.store.settings.power_saving {
                link.columns.0.len()
            } else {
                link.all_trusted().count()
            } as u64,
            reads,
            writes: link.all_trusted().map(|member| cx.chain.writes(member)).max().unwrap_or(0),
        }),
    }
}

/// For each block, newest first.
fn spans(
    cx: &Context,
    timeline: &Timeline,
    survey: &Survey,
    extent: Extent,
    latest: Stamp,
) -> Vec<Vec<Span>> {
    let mut blocks = vec![Vec::new(); extent.blocks() as usize];
    for content in &survey.contents {
        let cost = content.source.map_or(0, |source| load(cx, survey, source).cost()).into();
        let stamps = timeline.stamps(content.since, content.until).filter(|it| it.0 <= latest);
        let span = stamps.map(|(first, last)| Span {
            first: first.0.into(),
            last: last.min(latest).0.into(),
            cost,
        });
        blocks[(content.lba.0 - extent.start.0) as usize].extend(span);
    }
    blocks
}

fn encode_changes(mut survey: Survey, most_bytes: usize) -> Vec<u8> {
    survey.changes.retain(|&(lba, _)| lba < survey.reached);
    survey.changes.sort_unstable();
    let mut runs = survey.changes.chunk_by(|a, b| (a.0 + 1, a.1) == *b).map(|run| Changed {
        offset: (run[0].0.0 * BLOCK_BYTES).into(),
        length: (run.len() as u64 * BLOCK_BYTES).into(),
        has_data: u64::from(run[0].1).into(),
    });
    let sent: Vec<_> = runs.by_ref().take((most_bytes - 16) / size_of::<Changed>()).collect();
    let reached =
        if survey.reached == Lba::END { Query::END } else { survey.reached.0 * BLOCK_BYTES };
    let next = runs.next().map_or(reached, |run| run.offset.get());
    [&next.to_le_bytes(), &(sent.len() as u64).to_le_bytes(), sent.as_bytes()].concat()
}

impl Log {
    /// Calls `work` with a volume that can be read, and with its versions as they are now.
    fn with_timeline<T>(
        &mut self,
        cx: &Context,
        id: VolumeId,
        work: impl FnOnce(&Volume, &Timeline) -> Result<T, IoError>,
    ) -> Result<T, IoError> {
        let catalog = self.registrar.shared();
        let volume = catalog
            .volume(id)
            .filter(|_| self.registrar.newest().volume(id).is_some())
            .ok_or(IoError::NoVolume)?;
        if volume.replica.as_ref().is_some_and(|replica| replica.snapshot.is_none()) {
            return Err(IoError::NotYet);
        }
        if volume.keeps_versions() {
            self.settle(cx, volume);
        }
        work(volume, self.parts.commits.timelines.get(id).unwrap_or(&Timeline::new(volume.start)))
    }

    /// With whether there is any choice.
    fn resolve(
        &mut self,
        cx: &Context,
        extent: Extent,
        bounds: Bounds,
    ) -> Result<((Point, Point, Stamp), bool), IoError> {
        self.with_timeline(cx, extent.volume, |volume, timeline| {
            (extent.end <= volume.end()).then_some(()).ok_or(IoError::OutOfRange)?;
            let (low, high) = timeline.resolve(bounds)?;
            Ok(((low, high, timeline.latest.1), timeline.oldest.is_some()))
        })
    }

    pub(super) fn read_cheapest(&mut self, cx: &mut Context, read: Read, bounds: Bounds) {
        match self.resolve(cx, read.extent, bounds) {
            Ok((range, true)) => {
                let subject = Subject::Contents {
                    extent: read.extent,
                    low: range.0.0,
                    high: range.1.0,
                    most: CHOICES_MAX,
                };
                self.inquiries.start(cx, Asker::Read(read, bounds), range, subject);
            }
            result => finish_read(
                cx,
                read,
                result.map(|((.., latest), _)| (Version::NEWEST, [latest; 2])),
            ),
        }
    }

    pub(super) fn query(&mut self, cx: &mut Context, mut request: Box<Request>) {
        if let Some(change) = request.change.take() {
            return self.registrar.receive(*change, Answer::Request(request));
        }
        let (query, catalog) = (request.query.expect("it is one"), self.registrar.shared());
        let grant = request.caller.as_ref().map(|caller| caller.grant.clone()).unwrap_or_default();
        let reach =
            |id| catalog.volume(id).filter(|volume| grant.covers(volume)).ok_or(IoError::NoVolume);
        let payload = std::mem::take(&mut request.payload);
        let result = match query {
            Query::Versions { volume, behind } => reach(volume).and_then(|_| {
                let points = |_: &_, it: &Timeline| Ok([it.first(), it.behind(behind), it.latest]);
                Ok(self
                    .with_timeline(cx, volume, points)?
                    .iter()
                    .flat_map(|it| it.1.0.to_le_bytes())
                    .collect())
            }),
            Query::Costs { volume, offset, bounds } => {
                let extent = Extent::of(Key { volume, lba: Lba(offset / BLOCK_BYTES) });
                match reach(volume).and_then(|_| self.resolve(cx, extent, bounds)) {
                    Ok((range, _)) => {
                        let subject = Subject::Contents {
                            extent,
                            low: range.0.0,
                            high: range.1.0,
                            most: Query::SPANS_MAX,
                        };
                        return self.inquiries.start(cx, Asker::Query(request), range, subject);
                    }
                    Err(error) => Err(error),
                }
            }
            Query::Pin { volume, handle, stamp } => reach(volume).and_then(|_| {
                let serial = cx.store.serial_of(handle)?;
                let own = self.parts.transactions.version_of(serial, volume)?;
                let pin = self.with_timeline(cx, volume, |_, timeline| {
                    let (_, Point(version, _)) = timeline.resolve(Bounds::exactly(stamp))?;
                    // A volume that keeps nothing has only the version that the transaction holds.
                    let is_own = timeline.oldest.is_none() && version <= own;
                    (is_own || timeline.oldest.is_some())
                        .then_some((!is_own).then_some(version))
                        .ok_or(IoError::Gone)
                })?;
                self.keeper.pins.remove(&(volume, serial));
                self.keeper.pins.extend(pin.map(|version| ((volume, serial), version)));
                Ok(Vec::new())
            }),
            Query::Changes { volume, since, offset } => {
                let base = |id| {
                    reach(id).and_then(|it| {
                        it.base.filter(|_| it.origin.is_some()).ok_or(IoError::Malformed)
                    })
                };
                let since = Some(since).filter(|&since| since != VolumeId(0));
                match base(volume).and_then(|new| Ok((new, since.map(base).transpose()?))) {
                    Ok((new, old)) => {
                        // Nothing was kept for the older one past its own end.
                        let anywhere =
                            old.is_none_or(|old| (old.volume, old.end) != (new.volume, new.end));
                        let ancestors = [Some(new), old]
                            .into_iter()
                            .flatten()
                            .flat_map(|it| catalog.ancestry(it.volume));
                        let volumes = if anywhere { ancestors.collect() } else { vec![new.volume] };
                        let extent =
                            Extent { volume, start: Lba(offset / BLOCK_BYTES), end: new.end };
                        let subject = Subject::Changes { extent, since, volumes, anywhere };
                        return self.inquiries.start(
                            cx,
                            Asker::Query(request),
                            Default::default(),
                            subject,
                        );
                    }
                    Err(error) => Err(error),
                }
            }
            Query::Describe { volume } => reach(volume).map(|volume| {
                let version = self
                    .parts
                    .commits
                    .timelines
                    .get(volume.id)
                    .map_or(volume.start.1, |it| it.latest.1);
                let Volume { uuid, block_size, ref replica, .. } = *volume;
                serde_json::to_vec(&Description {
                    uuid,
                    block_size,
                    version,
                    blank: volume.used() == 0 && volume.base.is_none(),
                    replica: replica.clone().map(|it| Replica { time: it.current_at(), ..it }),
                })
                .expect("it is plain data")
            }),
            Query::Steer => match serde_json::from_slice::<Step>(&payload) {
                Ok(step) => {
                    let allowed = match catalog.named(step.name()) {
                        Ok(volume) => grant.check(volume, Access::Write),
                        Err(_) if grant.volumes.is_some() => Err(IoError::NoVolume),
                        Err(_) => {
                            grant.writable.as_ref().map_or(Ok(()), |_| Err(IoError::WriteProtected))
                        }
                    };
                    if allowed.is_ok() {
                        return self
                            .registrar
                            .receive(Change::Steer(step), Answer::Request(request));
                    }
                    allowed.map(|()| Vec::new())
                }
                Err(_) => Err(IoError::Malformed),
            },
        };
        let result = result.map(|payload| request.payload = payload);
        answer(cx, request, result);
    }

    pub(super) fn surveyed(&mut self, cx: &mut Context, mut part: Survey) {
        let Inquiry { found, unanswered, .. } = &mut self.inquiries.0[part.inquiry];
        found.contents.append(&mut part.contents);
        found.reads.append(&mut part.reads);
        found.changes.append(&mut part.changes);
        (found.reached, *unanswered) = (found.reached.min(part.reached), *unanswered - 1);
        if *unanswered > 0 {
            return;
        }
        let Inquiry { asker, range: (low, high, latest), found, .. } =
            self.inquiries.0.remove(part.inquiry);
        let (Subject::Contents { extent, .. } | Subject::Changes { extent, .. }) = found.subject;
        let start =
            self.registrar.newest().volume(extent.volume).map(|volume| Timeline::new(volume.start));
        let timeline = start
            .as_ref()
            .map(|start| self.parts.commits.timelines.get(extent.volume).unwrap_or(start));
        // Only then can asking again give another answer.
        let has_moved = timeline.is_none_or(|it| it.first().0 > low.0);
        match (asker, &found.subject) {
            (Asker::Read(read, bounds), _) => {
                let choice = timeline.filter(|it| it.oldest.is_some()).and_then(|timeline| {
                    let (stamp, stamps) =
                        cheapest(&spans(cx, timeline, &found, extent, latest), low.1, high.1)?;
                    Some((timeline.resolve(Bounds::exactly(stamp)).ok()?.1.0, stamps))
                });
                match choice {
                    Some(choice) => finish_read(cx, read, Ok(choice)),
                    None if has_moved => self.read_cheapest(cx, read, bounds),
                    None => finish_read(cx, read, Ok((high.0, [high.1; 2]))),
                }
            }
            (Asker::Query(mut request), &Subject::Changes { since, .. }) => {
                let are_there = timeline.is_some()
                    && since.is_none_or(|it| self.registrar.newest().volume(it).is_some());
                request.payload =
                    encode_changes(found, request.query.expect("it is one").answer_bytes());
                answer(cx, request, are_there.then_some(()).ok_or(IoError::NoVolume));
            }
            (Asker::Query(mut request), Subject::Contents { .. }) => {
                // One that keeps nothing may have gone on, and had only the one version.
                let only = Timeline::new(high);
                let timeline = timeline.map(|it| if it.oldest.is_some() { it } else { &only });
                let mut spans = timeline
                    .map(|it| spans(cx, it, &found, extent, latest).remove(0))
                    .unwrap_or_default();
                spans.retain(|span| {
                    *span.stamps().start() <= high.1 && low.1 <= *span.stamps().end()
                });
                if spans.is_empty() {
                    return if has_moved {
                        self.query(cx, request)
                    } else {
                        answer(cx, request, Err(IoError::Gone))
                    };
                }
                request.payload = [&(spans.len() as u64).to_le_bytes(), spans.as_bytes()].concat();
                answer(cx, request, Ok(()));
            }
        }
    }
}
