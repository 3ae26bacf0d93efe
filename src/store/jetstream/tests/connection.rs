use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader, copy_bidirectional},
    net::{TcpListener, TcpStream},
    sync::watch,
};

use super::*;

async fn refusal(url: &str) -> String {
    JetStream::connect(&config(url)).await.err().expect("it must be refused").to_string()
}

async fn listen() -> (TcpListener, String) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("nats://{}", listener.local_addr().unwrap());
    (listener, url)
}

#[tokio::test]
async fn a_server_that_is_too_old_is_refused() {
    for version in ["2.10.22", "2.9.25"] {
        let (listener, url) = listen().await;
        tokio::spawn(async move {
            let (input, mut output) = listener.accept().await.unwrap().0.into_split();
            let info =
                serde_json::json!({ "version": version, "jetstream": true, "max_payload": 1024 });
            output.write_all(format!("INFO {info}\r\n").as_bytes()).await.unwrap();
            let mut lines = BufReader::new(input).lines();
            while let Ok(Some(line)) = lines.next_line().await {
                if line == "PING" && output.write_all(b"PONG\r\n").await.is_err() {
                    break;
                }
            }
        });
        let refusal = refusal(&url).await;
        assert!(refusal.contains(version) && refusal.contains("2.10.23 or later"), "{refusal}");
    }
}

#[tokio::test]
async fn a_server_without_jetstream_or_with_a_later_format_is_refused() {
    let plain = Nats::with(&[]).await;
    assert!(refusal(&plain.url).await.contains("has no JetStream"));

    let nats = Nats::start().await;
    let (store, format) = (nats.store().await, r#"{"format":2,"id":"x","restoring":false}"#);
    store.api.publish(&store.layout.format(), format.into()).await.unwrap();
    assert!(refusal(&nats.url).await.contains("has format 2"));
    until(|| store.health().is_err_and(|error| error.to_string().contains("replaced"))).await;
}

#[tokio::test]
async fn credentials_in_the_url_are_used_and_never_shown() {
    let nats = Nats::with(&["--jetstream", "--user", "me", "--pass", "s@fe"]).await;
    let with = |credentials| nats.url.replace("//", &format!("//{credentials}@"));
    assert!(JetStream::connect(&config(&with("me:s%40fe"))).await.is_ok());
    for url in [with("me:hush"), with("hush"), with("me:hush").replace("nats:", "http:")] {
        let refusal = refusal(&url).await;
        assert!(!refusal.contains("hush"), "{refusal}");
    }
}

#[test]
fn settings_are_vetted_without_a_server() {
    let good = config("nats://127.0.0.1:1, tls://127.0.0.1:2");
    assert!(JetStream::vet(&good).is_ok());
    for url in ["", "nats://", "ws://127.0.0.1:1", "nats://127.0.0.1:1,", "nats://me:1/2@127.0.0.1"]
    {
        assert!(matches!(JetStream::vet(&config(url)), Err(ConnectError::Url)), "{url}");
    }
    let empty = tempfile::NamedTempFile::new().unwrap();
    let (mut ca, mut credentials, mut replicas) = (good.clone(), good.clone(), good);
    ca.ca_file = Some(empty.path().into());
    credentials.credentials_file = Some(empty.path().into());
    replicas.replicas = Some(6);
    assert!(matches!(JetStream::vet(&ca), Err(ConnectError::File(..))));
    assert!(matches!(JetStream::vet(&credentials), Err(ConnectError::File(..))));
    assert!(matches!(JetStream::vet(&replicas), Err(ConnectError::Replicas(6))));
}

#[tokio::test]
async fn writes_are_refused_while_nats_is_away_and_the_store_recovers() {
    let mut nats = Nats::start().await;
    // A relay keeps its port meanwhile, which another test could otherwise be given.
    let ((listener, url), (target, current)) =
        (listen().await, watch::channel(Some(nats.url.clone())));
    tokio::spawn(async move {
        while let Ok((mut client, _)) = listener.accept().await {
            let Some(url) = current.borrow().clone() else { continue };
            let mut server = TcpStream::connect(url.trim_start_matches("nats://")).await.unwrap();
            tokio::spawn(async move { copy_bidirectional(&mut client, &mut server).await });
        }
    });
    let store = JetStream::connect(&config(&url)).await.unwrap();
    let (mut unlucky, mut quiet) =
        (log_of(&*store, "unlucky").await, log_of(&*store, "quiet").await);
    append(&mut *quiet, &["before"]).await.unwrap();

    target.send_replace(None);
    nats.kill();
    until(|| store.health().is_err()).await;
    assert!(append(&mut *unlucky, &["lost"]).await.is_err());

    nats.revive().await;
    target.send_replace(Some(nats.url.clone()));
    until(|| store.health().is_ok()).await;
    assert!(append(&mut *unlucky, &["after the gap"]).await.is_err());
    assert_eq!(append(&mut *quiet, &["after"]).await, Ok(()));
    assert_eq!(contents(&*store, "unlucky").await, Ok([vec![], vec![]]));
    assert_eq!(contents(&*store, "quiet").await, Ok([vec![], entries(&["before", "after"])]));
}
