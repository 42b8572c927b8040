//! `volume versions`.

use anyhow::{Context, Result};
use serde_json::{Value, json};
use skink_client::{Bounds, Client, Cost, Volume};

use crate::args::Listing;
use crate::output;
use crate::units::Size;

/// The oldest and the latest; or with an offset, a list of that block's contents.
pub fn describe(
    client: &Client,
    volume: &Volume,
    offset: Option<u64>,
    at: Option<Bounds>,
) -> Result<Value> {
    let Some(offset) = offset else {
        let (oldest, latest) = client.versions(volume)?.into_inner();
        return Ok(json!({ "oldest": oldest, "latest": latest }));
    };
    let entry = |Cost { versions, wait, .. }| json!({ "first": versions.start(), "last": versions.end(), "cost": wait.as_micros() as u64 });
    Ok(client.costs(volume, offset, at.unwrap_or(Bounds::ANY))?.into_iter().map(entry).collect())
}

pub fn print(
    client: &Client,
    name: &str,
    offset: Option<Size>,
    at: Option<Bounds>,
    listing: Listing,
) -> Result<()> {
    let found = describe(client, &client.volume(name)?, offset.map(|it| it.0), at);
    match found.with_context(|| format!("volume {name}"))? {
        found if listing.json => output::json(&found),
        Value::Array(contents) => {
            let row = |it: &Value| ["first", "last", "cost"].map(|key| it[key].to_string());
            output::table(["FIRST", "LAST", "COST"], contents.iter().map(row))
        }
        found => output::table(
            ["OLDEST", "LATEST"],
            [["oldest", "latest"].map(|key| found[key].to_string())],
        ),
    }
}
