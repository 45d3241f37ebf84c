//! Builds and explanations as HTML, for a server's pages and for a file. `maud` escapes all that goes into it.

use std::collections::BTreeMap;

use idlecache_shared::clock::{DAY, Seconds, date};
use maud::{Markup, html};

use super::text::{cost, minute, time_saved};
use super::{Build, Explanation, Filter, Found};
use crate::stats::Lookups;
use crate::stats::page::{document, figures};
use crate::stats::text::{counted, hit_rate, size};

const LEAST_DAYS: u64 = 14;
const MOST_DAYS: u64 = 90;
const MOST_ROWS: usize = 100;
const MOST_GROUPS: usize = 50;

/// Where the name of a build leads, if anywhere.
type Link<'a> = &'a dyn Fn(&Build) -> Option<String>;

#[derive(Clone, Copy, Default)]
struct Totals {
    lookups: Lookups,
    saved_milliseconds: u64,
    dollars: f64,
}

impl Totals {
    fn add(mut self, build: &Build) -> Self {
        self.lookups.hits += build.lookups().hits;
        self.lookups.never_stored += build.misses();
        self.saved_milliseconds = self.saved_milliseconds.saturating_add(build.summary.saved_milliseconds);
        self.dollars += build.request_dollars();
        self
    }

    fn hit_share(self) -> f64 {
        self.lookups.hits as f64 / self.lookups.total().max(1) as f64
    }

    fn figures(self, last: (&str, String, String)) -> Markup {
        let remark = if self.dollars > 0.0 { "estimated, for requests" } else { "nothing was billed" };
        figures(&[
            ("Hit rate", hit_rate(self.lookups), format!("{} of {} lookups", self.lookups.hits, self.lookups.total())),
            ("Time saved", time_saved(self.saved_milliseconds), "the hits' former run time".into()),
            ("Cost", cost(self.dollars), remark.into()),
            last,
        ])
    }
}

fn on_server(build: &Build) -> Option<String> {
    Some(format!("?id={}", build.name))
}

pub fn list_page(found: &Found, filter: &Filter, since: &str, now: Seconds) -> Markup {
    let instance = filter.instance.as_ref().map(|it| it.as_str());
    document(
        "Builds",
        false,
        html! {
            header { h1 { "Builds" } nav { a href="./" { "Status" } } }
            form.wide {
                label { "Instance " input name="instance" value=[instance]; }
                label { "Branch " input name="branch" value=[&filter.branch]; }
                label { "Since " input name="since" value=(since) placeholder="7d"; }
                button { "Filter" }
            }
            (overview(found, MOST_ROWS, &on_server, now))
        },
    )
}

pub fn build_page(explanation: &Explanation) -> Markup {
    let (build, name) = (&explanation.build, explanation.build.name);
    let traffic = build.summary.traffic;
    let moved = ("Down", size(traffic.bytes_down), format!("and {} up", size(traffic.bytes_up)));
    document(
        &format!("Build {name}"),
        false,
        html! {
            header { h1 { "Build " (name) } nav { a href="?" { "Builds" } " " a href="./" { "Status" } } }
            (Totals::default().add(build).figures(moved))
            section.wide { h2 { "Why it missed" } (causes(explanation, &on_server)) }
            section.wide { h2 { "About it" } (about(build)) }
        },
    )
}

/// One file with the list, and a section for each explanation.
pub fn report(found: &Found, explanations: &[Explanation], now: Seconds) -> String {
    let link = |build: &Build| {
        explanations.iter().any(|it| it.build.name == build.name).then(|| format!("#build-{}", build.name))
    };
    let page = document(
        "Builds",
        false,
        html! {
            header { h1 { "Builds" } p { "as of " (minute(now)) " UTC" } }
            (overview(found, usize::MAX, &link, now))
            @for explanation in explanations {
                section.wide id={ "build-" (explanation.build.name) } {
                    h2 { "Build " (explanation.build.name) ", " (explanation.build.hits_in_words()) }
                    (causes(explanation, &link))
                    details { summary { "About it" } (about(&explanation.build)) }
                }
            }
        },
    );
    page.into_string()
}

fn overview(Found { builds, is_cut }: &Found, rows: usize, link: Link, now: Seconds) -> Markup {
    let mut days: BTreeMap<u64, Totals> = BTreeMap::new();
    for build in builds {
        let day = days.entry(build.started() / DAY).or_default();
        *day = day.add(build);
    }
    let all = builds.iter().fold(Totals::default(), Totals::add);
    let since = builds.last().map_or(String::new(), |oldest| format!("since {}", &date(oldest.started())[..10]));
    let since = if *is_cut { format!("the latest, {since}") } else { since };
    let percent = |share: f64| format!("{:.0}%", (100.0 * share).floor());
    html! {
        (all.figures(("Builds", builds.len().to_string(), since)))
        div.wide.charts {
            (chart("Hit rate", &days, now, Some(1.0), Totals::hit_share, percent))
            (chart("Time saved", &days, now, None, |day| day.saved_milliseconds as f64, |time| time_saved(time as u64)))
            @if all.dollars > 0.0 { (chart("Cost", &days, now, None, |day| day.dollars, cost)) }
        }
        section.wide {
            h2 { "Latest builds" }
            @if builds.is_empty() { p.note { "None." } } @else { (table(&builds[..builds.len().min(rows)], link)) }
        }
    }
}

/// A bar for each day. Without `top`, the highest sets the scale.
fn chart(
    title: &str,
    days: &BTreeMap<u64, Totals>,
    now: Seconds,
    top: Option<f64>,
    value: fn(Totals) -> f64,
    words: fn(f64) -> String,
) -> Markup {
    let today = now / DAY;
    let count = (today.saturating_sub(days.keys().next().copied().unwrap_or(today)) + 1).clamp(LEAST_DAYS, MOST_DAYS);
    let first = (today + 1).saturating_sub(count);
    let bars: Vec<(u64, f64)> = days.range(first..=today).map(|(day, totals)| (*day, value(*totals))).collect();
    let top = top.unwrap_or_else(|| bars.iter().map(|(_, value)| *value).fold(0.0, f64::max));
    let day_name = |day: u64| date(day * DAY)[..10].to_owned();
    html! {
        section {
            h2 { (title) " by the day" }
            div.chart {
                div.scale { span { (words(top)) } span { "0" } }
                svg viewBox={ "0 0 " (count) " 100" } preserveAspectRatio="none" role="img" aria-label=(title) {
                    @for (day, value) in bars.into_iter().filter(|_| top > 0.0) {
                        @let height = (100.0 * value / top).max(0.5);
                        rect.hits x=((day - first) as f64 + 0.1) y=(100.0 - height) width="0.8" height=(height) {
                            title { (day_name(day)) ": " (words(value)) }
                        }
                    }
                }
                div.times { span { (day_name(first)) } span { "today" } }
            }
        }
    }
}

fn name(build: &Build, link: Link) -> Markup {
    html! { @if let Some(link) = link(build) { a href=(link) { (build.name) } } @else { (build.name) } }
}

fn table(builds: &[Build], link: Link) -> Markup {
    html! {
        table #builds {
            tr {
                th { "Build" }
                @for title in ["Hit rate", "Lookups", "Saved"] { th.number { (title) } }
                @for title in ["Cost", "Up / down"] { th.number.extra { (title) } }
                th.extra { "Writer, tool" } th.extra { "Branch, commit" }
            }
            @for it in builds {
                tr {
                    td { (name(it, link)) small { (minute(it.started())) } }
                    td.number { (hit_rate(it.lookups())) }
                    td.number { (it.lookups().total()) }
                    td.number { (time_saved(it.summary.saved_milliseconds)) }
                    td.number.extra { (cost(it.request_dollars())) }
                    @let traffic = it.summary.traffic;
                    td.number.extra { (size(traffic.bytes_up)) small { (size(traffic.bytes_down)) } }
                    td.name.extra { bdi { (it.writer_for_people()) } small { bdi { (it.summary.tool) } } }
                    td.name.extra {
                        bdi { (it.summary.origin.branch) }
                        small {
                            bdi { (it.short_commit()) }
                            @if let Some(job) = it.link() { " " a href=(job) rel="noreferrer" { "job" } }
                        }
                    }
                }
            }
        }
    }
}

fn about(build: &Build) -> Markup {
    let (summary, started) = (&build.summary, format!("{} UTC", minute(build.started())));
    let stored = counted(summary.writes.into(), "result");
    let rows = [
        ("Started", &*started),
        ("Writer", build.writer_for_people()),
        ("Instance", build.instance.as_str()),
        ("Tool", &summary.tool),
        ("Invocation", &summary.invocation),
        ("Branch", &summary.origin.branch),
        ("Commit", &summary.origin.commit),
        ("Stored", &stored),
    ];
    html! {
        table {
            @for (title, text) in rows.into_iter().filter(|(_, text)| !text.is_empty()) {
                tr { th { (title) } td.name { bdi { (text) } } }
            }
            @if let Some(job) = build.link() {
                tr { th { "Job" } td.name { a href=(job) rel="noreferrer" { bdi { (job) } } } }
            }
        }
        p.note { "The server has verified the writer and the instance. The rest is the build's own word." }
    }
}

/// It has no quotation from a command.
fn causes(explanation: &Explanation, link: Link) -> Markup {
    let all = explanation.causes.iter().map(|group| group.misses).sum::<u64>().max(1);
    html! {
        @if let Some(against) = &explanation.against {
            p.note {
                "Compared with " (name(against, link)) " of " (minute(against.started()))
                ", which had " (against.hits_in_words()) "."
            }
        }
        @if explanation.causes.is_empty() { p { "Nothing missed." } }
        @for group in explanation.causes.iter().take(MOST_GROUPS) {
            article {
                h3 { (explanation.count(group)) ": " bdi { (group.cause.description) } }
                meter value=(group.misses) max=(all) {}
                @if let Some(parts) = group.first_and_following() { small { (parts) } }
                @for example in &group.examples { code { @if example.follows { "then " } bdi { (example.name()) } } }
            }
        }
        @if explanation.causes.len() > MOST_GROUPS { p.note { "Smaller causes are left out." } }
        @if !explanation.unstable.is_empty() {
            article {
                h3 { (explanation.unstable_heading()) }
                @for example in &explanation.unstable { code { bdi { (example.name()) } } }
            }
        }
        @for note in &explanation.notes { p.note { (note) } }
    }
}
