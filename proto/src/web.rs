//! Every plain HTTP route of `idlecache serve`, and whether it needs the right to write.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    Page,
    Metrics,
    Stats,
    Builds,
    /// What moon probes.
    Status,
    Health,
    Results,
    Blobs,
    Ccache,
    Sccache,
    Gradle,
    /// For any client that keeps values under keys of its own.
    Plain,
    Nx,
    Turborepo,
    TurborepoStatus,
    TurborepoEvents,
}

impl Place {
    pub const PAGES: [Self; 6] = [Self::Page, Self::Metrics, Self::Stats, Self::Builds, Self::Status, Self::Health];
    pub const OPAQUE: [Self; 3] = [Self::Ccache, Self::Sccache, Self::Gradle];

    /// Its segments of a path.
    pub fn name(self) -> &'static str {
        match self {
            Self::Page => "",
            Self::Metrics => "metrics",
            Self::Stats => "stats.json",
            Self::Builds => "builds",
            Self::Status => "status",
            Self::Health => "healthz",
            Self::Results => "ac",
            Self::Blobs => "cas",
            Self::Ccache => "ccache",
            Self::Sccache => "sccache",
            Self::Gradle => "gradle",
            Self::Plain => "kv",
            Self::Nx => "v1/cache",
            Self::Turborepo => "v8/artifacts",
            Self::TurborepoStatus => "v8/artifacts/status",
            Self::TurborepoEvents => "v8/artifacts/events",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WebRoute {
    pub place: Place,
    pub method: &'static str,
    pub writes: bool,
}

macro_rules! routes {
    ($($place:ident: $($read:literal)* $(, $($write:literal)*)?;)*) => {
        &[$(
            $(WebRoute { place: Place::$place, method: $read, writes: false },)*
            $($(WebRoute { place: Place::$place, method: $write, writes: true },)*)?
        )*]
    };
}

/// The server answers nothing that is not here. After the comma are the methods that write.
pub const WEB_ROUTES: &[WebRoute] = routes! {
    Page: "GET" "HEAD";
    Metrics: "GET" "HEAD";
    Stats: "GET" "HEAD";
    Builds: "GET" "HEAD";
    Status: "GET" "HEAD";
    Health: "GET" "HEAD";
    Results: "GET" "HEAD", "PUT";
    Blobs: "GET" "HEAD", "PUT";
    Ccache: "GET" "HEAD", "PUT" "DELETE";
    Sccache: "GET" "HEAD" "PROPFIND", "PUT" "DELETE" "MKCOL";
    Gradle: "GET" "HEAD", "PUT" "DELETE";
    Plain: "GET" "HEAD", "PUT" "DELETE";
    Nx: "GET" "HEAD", "PUT";
    Turborepo: "GET" "HEAD", "PUT";
    TurborepoStatus: "GET";
    TurborepoEvents: "POST";
};
