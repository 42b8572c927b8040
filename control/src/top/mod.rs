//! `top`.

mod rates;
mod view;

use std::io::IsTerminal;
use std::sync::mpsc::{Receiver, sync_channel};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};
use rates::Sample;

use crate::appliance::Appliance;
use crate::calls::Call;
use crate::directory::Directory;

const INTERVAL_MIN: Duration = Duration::from_millis(100);

/// It connects each time, so that it outlasts restarts and keeps no command from ending.
fn sample(directory: &Directory) -> Option<Sample> {
    let mut appliance = Appliance::Running(directory.connect().ok()??);
    Some(Sample {
        overview: appliance.call(Call::Status).ok()?,
        traffic: appliance.call(Call::Traffic).ok()?,
    })
}

/// On a thread of its own, so that keys work while the appliance does not answer.
fn sample_every(interval: Duration, directory: Directory) -> Receiver<Option<Sample>> {
    let (sender, samples) = sync_channel(1);
    std::thread::spawn(move || {
        std::thread::sleep(2 * INTERVAL_MIN);
        while sender.send(sample(&directory)).is_ok() {
            std::thread::sleep(interval);
        }
    });
    samples
}

pub fn run(directory: &Directory, interval: Duration) -> Result<()> {
    directory.config()?;
    let first = sample(directory).context("no appliance is running there; start `skink serve`")?;
    ensure!(
        std::io::stdout().is_terminal(),
        "top needs a terminal; for scripts there is `skink status --json`"
    );
    let interval = interval.clamp(INTERVAL_MIN, Duration::from_secs(3600));
    let watched = ratatui::try_init().and_then(|mut it| watch(&mut it, directory, first, interval));
    ratatui::restore();
    watched.context("cannot use the terminal")
}

fn watch(
    terminal: &mut DefaultTerminal,
    directory: &Directory,
    first: Sample,
    interval: Duration,
) -> std::io::Result<()> {
    let (mut before, mut now, mut is_live) = (first.clone(), first, true);
    let (samples, mut skipped) =
        (sample_every(interval, Directory::new(directory.path().to_owned())), 0usize);
    loop {
        skipped = skipped.min(now.traffic.len().saturating_sub(1));
        terminal.draw(|frame| view::draw(frame, [&before, &now], is_live, skipped))?;
        if event::poll(INTERVAL_MIN)?
            && let Event::Key(key) = event::read()?
        {
            match key.code {
                KeyCode::Char('q') | KeyCode::Esc => return Ok(()),
                KeyCode::Char('c') if key.modifiers == KeyModifiers::CONTROL => return Ok(()),
                KeyCode::Down => skipped += 1,
                KeyCode::Up => skipped = skipped.saturating_sub(1),
                _ => {}
            }
        }
        for next in samples.try_iter() {
            is_live = next.is_some();
            before = now.clone();
            now = next.unwrap_or(now);
            // After a restart, the two have nothing in common.
            if now.overview.status.lifetime.opens != before.overview.status.lifetime.opens {
                before = now.clone();
            }
        }
    }
}
