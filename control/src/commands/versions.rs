//! `volume versions`.

use anyhow::{Context, Result};
use serde_json::json;
use skink_client::{Bounds, Client, Cost};

use crate::args::Listing;
use crate::output;
use crate::units::Size;

pub fn print(
    client: &Client,
    name: &str,
    offset: Option<Size>,
    at: Option<Bounds>,
    listing: Listing,
) -> Result<()> {
    let (volume, context) = (client.volume(name)?, || format!("volume {name}"));
    let Some(offset) = offset else {
        let (oldest, latest) = client.versions(&volume).with_context(context)?.into_inner();
        return match listing.json {
            true => output::json(&json!({ "oldest": oldest, "latest": latest })),
            false => {
                output::table(["OLDEST", "LATEST"], [[oldest, latest].map(|it| it.to_string())])
            }
        };
    };
    let costs = client.costs(&volume, offset.0, at.unwrap_or(Bounds::ANY)).with_context(context)?;
    let rows = costs.iter().map(|Cost { versions, wait, .. }| {
        [versions.start().0, versions.end().0, wait.as_micros() as u64]
    });
    if listing.json {
        let entries =
            rows.map(|[first, last, cost]| json!({ "first": first, "last": last, "cost": cost }));
        return output::json(&entries.collect::<Vec<_>>());
    }
    output::table(["FIRST", "LAST", "COST"], rows.map(|row| row.map(|it| it.to_string())))
}
