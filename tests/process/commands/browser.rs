//! Opens pages in Chromium.

use std::os::unix::fs::MetadataExt;

use crate::mode::stdout;

/// The document that Chromium makes of a page. If `PAGE_SCREENSHOTS` names a folder, that gets a wide and a narrow one.
pub async fn open(url: &str) -> String {
    let folder = std::env::var("PAGE_SCREENSHOTS").ok();
    let mut document = String::new();
    for width in if folder.is_some() { &[500, 1200][..] } else { &[1200] } {
        let (profile, mut chromium) = (tempfile::TempDir::new().unwrap(), tokio::process::Command::new("chromium"));
        let name = url.rsplit('/').next().unwrap().replace(|it: char| !it.is_alphanumeric(), "-");
        (chromium.args(["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]))
            .args(["--disable-background-networking", "--disable-component-update", "--no-proxy-server"])
            .args(["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--dump-dom"])
            .arg(format!("--window-size={width},1400"))
            .args((profile.path().metadata().unwrap().uid() == 0).then_some("--no-sandbox"))
            .args(folder.iter().map(|folder| format!("--screenshot={folder}/{width}-{name}.png")))
            .arg(format!("--user-data-dir={}", profile.path().display()));
        document = stdout(chromium.arg(url)).await;
    }
    document
}
