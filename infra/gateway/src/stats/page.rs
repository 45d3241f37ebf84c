//! The status page, and the frame of all pages. None has a script or an outside asset, and `maud` escapes all that goes
//! into them.

use axum::http::header;
use axum::response::{Html, IntoResponse, Response};
use idlecache_shared::clock::MINUTE;
use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::report::{Bytes, Report};
use super::text::{counted, dollars, hit_rate, milliseconds, size, span};
use super::{HISTORY, Stats};
use crate::backend::StorageKind;

const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; img-src data:";
const LEAST_MINUTES: u64 = 30;

impl Stats {
    pub fn page(&self) -> Response {
        respond(page(&self.report()))
    }
}

pub fn respond(page: Markup) -> Response {
    let policy = format!("{POLICY}; frame-ancestors 'none'");
    ([(header::CONTENT_SECURITY_POLICY, policy)], Html(page.into_string())).into_response()
}

pub fn document(title: &str, refreshes: bool, body: Markup) -> Markup {
    html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                // For a page in a file, which has no headers.
                meta http-equiv="content-security-policy" content=(POLICY);
                @if refreshes { meta http-equiv="refresh" content="15"; }
                link rel="icon" href="data:,";
                title { (title) }
                style { (PreEscaped(include_str!("page.css"))) }
            }
            body { (body) }
        }
    }
}

/// Each has a name, the figure and a remark.
pub fn figures(figures: &[(&str, String, String)]) -> Markup {
    html! {
        dl.wide { @for (name, figure, remark) in figures { div { dt { (name) } dd { b { (figure) } (remark) } } } }
    }
}

fn page(report: &Report) -> Markup {
    let storage = match report.storage {
        StorageKind::Directory => "in a directory",
        StorageKind::Bucket => "on S3 and DynamoDB",
        StorageKind::Upstream => "a gateway to a deployment",
    };
    let body = html! {
        header {
            h1 { "idlecache" }
            p { (report.version) ", " (storage) ", up for " (span(report.now.saturating_sub(report.started))) }
            nav { a href="builds" { "Builds" } " " a href="metrics" { "Metrics" } " " a href="stats.json" { "JSON" } }
        }
        @if report.failed_uploads.count > 0 {
            @let failed = &report.failed_uploads;
            p.wide.failed { (counted(failed.count, "upload")) " failed: " bdi { (failed.last_cause) } }
        }
        (headlines(report))
        section.wide { h2 { "Hit rate by the minute" } (chart(report)) }
        section { h2 { "Bytes" } (bytes(report)) }
        section { h2 { "Latency" } (latency(report)) }
        section.wide { h2 { "Recent invocations" } (invocations(report)) }
    };
    document("idlecache", true, body)
}

fn headlines(Report { lookups, up, down, cost, .. }: &Report) -> Markup {
    let saved = |by: fn(&Bytes) -> u64| size(by(up).saturating_add(by(down)));
    let (cost, remark) = cost.as_ref().map_or(("None".into(), "a directory is free".into()), |cost| {
        (dollars(cost.request_dollars), format!("and {} outside AWS", dollars(cost.transfer_dollars)))
    });
    figures(&[
        ("Hit rate", hit_rate(*lookups), format!("{} of {} lookups", lookups.hits, lookups.total())),
        ("Saved by chunking", saved(|it| it.saved_by_chunking), "chunks and blobs already there".into()),
        ("Saved by compression", saved(|it| it.saved_by_compression), "of what did move".into()),
        ("Estimated cost", cost, remark),
    ])
}

fn chart(report: &Report) -> Markup {
    let last = report.now / MINUTE;
    let oldest = report.minutes.first().map_or(last, |minute| minute.start / MINUTE);
    let minutes = (last.saturating_sub(oldest) + 1).clamp(LEAST_MINUTES, HISTORY / MINUTE);
    html! {
        div.chart {
            div.scale { span { "100%" } span { "50%" } span { "0%" } }
            svg viewBox={ "0 0 " (minutes) " 100" } preserveAspectRatio="none" role="img" aria-label="Hit rate" {
                @for minute in &report.minutes {
                    @let x = (minute.start / MINUTE + minutes - 1).saturating_sub(last) as f64 + 0.1;
                    @let share = |count: u64| 100.0 * count as f64 / minute.lookups.total().max(1) as f64;
                    @let parts = minute.lookups.parts();
                    @for (index, (class, name, count)) in parts.iter().enumerate() {
                        @let top = 100.0 - share(parts[..=index].iter().map(|(.., count)| count).sum());
                        rect class=(class) x=(x) y=(top) width="0.8" height=(share(*count)) { title { (count) " " (name) } }
                    }
                }
            }
            div.times { span { (minutes) " minutes ago" } span { "now" } }
        }
        ul #lookups {
            @for (class, name, count) in report.lookups.parts() { li { i class=(class) {} (count) " " (name) } }
        }
        p.note {
            "Never stored: the cache has no such result, or no longer. "
            "Outputs expired: it has the result, but not every file that it names."
        }
    }
}

fn bytes(report: &Report) -> Markup {
    html! {
        table #bytes {
            tr { th {} th.number { "Moved" } th.number { "Saved by chunking" } th.number { "By compression" } th.number { "By deltas" } }
            @for (name, bytes) in [("Up", report.up), ("Down", report.down)] {
                tr {
                    td { (name) }
                    @for count in [bytes.moved, bytes.saved_by_chunking, bytes.saved_by_compression, bytes.saved_by_deltas] {
                        td.number { (size(count)) }
                    }
                }
            }
        }
        p.note { "Between this server and its storage." }
    }
}

fn latency(report: &Report) -> Markup {
    html! {
        table #latency {
            tr { th { "Call" } @for name in ["Count", "Mean", "p50 under", "p99 under"] { th.number { (name) } } }
            @for it in &report.latency {
                tr {
                    td { (it.call) }
                    td.number { (it.count) }
                    @for time in [it.mean_seconds, it.p50_seconds, it.p99_seconds] { td.number { (milliseconds(time)) } }
                }
            }
        }
    }
}

fn invocations(report: &Report) -> Markup {
    html! {
        @if report.invocations.is_empty() {
            p.note { "None yet. Builds over gRPC show here." }
        } @else {
            table #invocations {
                tr {
                    @for name in ["Started", "Invocation", "Tool", "Instance"] { th { (name) } }
                    @for name in ["Hit rate", "Hits", "Never stored", "Outputs expired", "Failed"] { th.number { (name) } }
                }
                @for it in &report.invocations {
                    tr {
                        td { (span(report.now.saturating_sub(it.started))) " ago" }
                        @for name in [&it.id, &it.tool, &it.instance] { td.name { bdi { (name) } } }
                        td.number { (hit_rate(it.lookups)) }
                        @for (.., count) in it.lookups.parts() { td.number { (count) } }
                    }
                }
            }
        }
    }
}
