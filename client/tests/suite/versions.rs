//! Older versions, and sessions.

use std::time::Duration;

use skink_client::{Bounds, Consistency, Error, IoError, Isolation, Session, Stamp};

use crate::rig::Rig;

fn refused<T>(error: IoError) -> Result<T, Error> {
    Err(error.into())
}

pub fn they_are_written_read_and_priced_by_number(Rig { client, a, b, .. }: &Rig) {
    let base = *client.versions(a).unwrap().end();
    let at = |step: u64| base + step;
    client.write_at(a, at(10), 0, &[1; 300_000]).unwrap();
    client.write_at(a, at(20), 4096, b"two").unwrap();
    client.write_at(a, at(30), 0, b"three").unwrap();
    assert_eq!(client.write_at(a, at(30), 0, b"again"), refused(IoError::Superseded));
    assert_eq!(client.write_at(a, Stamp(1 << 63), 0, b"huge"), refused(IoError::Superseded));
    assert!(client.read_at(a, at(19), 0..300_000).unwrap() == [1; 300_000]);
    assert_eq!(client.read_at(a, at(9), 4095..4097).unwrap(), [0, 0]);
    assert_eq!(client.read_at(a, at(20), 4095..4097).unwrap(), [1, b't']);
    assert_eq!(client.read_at(a, at(31), 0..1), refused(IoError::NotYet));
    assert_eq!(client.version_range(a, 17, at(25)).unwrap(), at(10)..=at(29));
    let costs = client.costs(a, 0, Bounds { low: at(10), ..Bounds::ANY }).unwrap();
    let ranges: Vec<_> = costs.into_iter().map(|cost| cost.versions).collect();
    assert_eq!(ranges, [at(30)..=at(30), at(10)..=at(29)]);
    let read = client.read_cheapest(a, 4095..4097, Bounds { low: at(21), high: at(28) }).unwrap();
    assert_eq!((read.data, read.versions), (vec![1, b't'], at(20)..=at(29)));

    let mut tx = client.begin(Isolation::Snapshot).unwrap();
    [a, b].into_iter().for_each(|volume| tx.write(volume, 0, b"four").unwrap());
    let fourth = tx.commit_as(a, None).unwrap().unwrap();
    assert_eq!(client.versions(a).unwrap(), at(10)..=fourth);
    assert_eq!(client.version_behind(a, 1).unwrap(), at(30));
    assert_eq!(client.read_at(a, at(9), 0..1), refused(IoError::Gone));
    let only = client.versions(b).unwrap();
    assert_eq!(client.read_at(b, *only.start(), 0..4).unwrap(), b"four");
    assert_eq!(client.read_at(b, Stamp(only.start().0 - 1), 0..4), refused(IoError::Gone));
    assert_eq!(client.costs(a, a.size, Bounds::ANY), refused(IoError::OutOfRange));
}

pub fn a_snapshot_is_kept_while_open_and_written_at_once(Rig { client, a, .. }: &Rig) {
    let old = *client.versions(a).unwrap().end() + 5;
    client.write_at(a, old, 0, b"old").unwrap();
    client.write(a, 0, b"new").unwrap();
    let mut past = client.open_snapshot(a, old).unwrap();
    (0..10).for_each(|count| client.write(a, 0, &[count]).unwrap());
    assert_eq!(client.versions(a).unwrap().start(), &old);
    assert_eq!(
        (past.read(0..3).unwrap(), past.write(0, b"no")),
        (b"old".to_vec(), refused(IoError::Superseded))
    );
    past.close().unwrap();

    let next = *client.versions(a).unwrap().end() + 1000;
    let [mut first, mut second] = [next, next].map(|it| client.open_snapshot(a, it).unwrap());
    [8192, 1 << 20].into_iter().for_each(|offset| first.write(offset, b"x").unwrap());
    second.write(2 << 20, b"y").unwrap();
    assert_eq!(
        (first.read(8192..8193).unwrap(), client.read(a, 8192..8193).unwrap()),
        (b"x".to_vec(), vec![0])
    );
    assert_eq!((first.close(), second.close()), (Ok(()), refused(IoError::Superseded)));
    let byte = |version, offset| client.read_at(a, version, offset..offset + 1).unwrap()[0];
    assert_eq!([8192, 1 << 20, 2 << 20].map(|offset| byte(next, offset)), *b"xx\0");
    assert_eq!(byte(Stamp(next.0 - 1), 1 << 20), 0);
}

/// Even while a write lands between any two reads, and even if no older version is kept.
pub fn a_session_sees_one_version_at_every_level(Rig { client, a, b, .. }: &Rig) {
    use Consistency::*;
    let mut count = 0;
    for volume in [a, b] {
        for level in [
            Strong,
            ReadMyWrites,
            MonotonicReads,
            BoundedAge(Duration::ZERO),
            BoundedVersions(0),
            Eventual,
        ] {
            let mut session = Session::new(client, volume, level).unwrap();
            count += 1;
            session.write(0, &[count; 8192]).unwrap();
            let is_owed = !matches!(level, MonotonicReads | Eventual);
            assert!(session.read(0..1).unwrap() == [count] || !is_owed, "{level:?}");
            let [first, second] = session
                .read_together(|reader| {
                    let first = reader.read(0..1)?;
                    count += 1;
                    client.write(volume, 0, &[count; 8192])?;
                    Ok::<_, Error>([first, reader.read(4096..4097)?])
                })
                .unwrap();
            assert_eq!(first, second, "{level:?}");
        }
    }
}
