//! The commands beside `serve`, and what a server shows of itself.

mod browser;
mod entries;
mod go;
mod help;
mod history;
mod hooks;
mod init;
mod invocations;
mod jobs;
mod laptop;
mod logins;
mod pages;
mod removal;
mod run;
mod settings_files;
mod status;
mod transparency;
mod withholding;
