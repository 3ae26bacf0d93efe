//! A room's documents for the API: as JSON or in their native form, out and in.

use bytes::Bytes;
use syncmux_bus::{
    Cause, Counters, DocumentKind, Permission, Refusal,
    wire::{Reader, Writer},
};

use super::{
    Address, Room,
    document_lane::{Content, Write},
    documents::{self, Documents},
    errands::RECEIPT,
    resource,
    tasks::Actor,
    work,
};
use crate::{
    config::Crdt,
    connection::Credit,
    content::{Patch, Value},
    document::{Mirror, Replica, translatable::Expected},
};

impl Room {
    pub(super) async fn json(&mut self, named: Option<Crdt>) -> Result<Bytes, Refusal> {
        let crdts = self.candidates(named).await?;
        let (&first, others) = crdts.split_first().ok_or_else(no_such_document)?;
        let json = self.render(first)?;
        for &other in others {
            if self.render(other)? != json {
                return Err(several());
            }
        }
        Ok(json)
    }

    /// One file that the document's own library can load.
    pub(super) async fn native(&mut self, kind: DocumentKind) -> Result<Bytes, Refusal> {
        if !self.readable().await?.is_stored(kind) {
            return Err(no_such_document());
        }
        let document = self.document(kind)?;
        let saved = work::heavy(|| save(kind, document.replica()?));
        document.is_suspect |= saved.is_err();
        saved?
    }

    pub(super) async fn patch(
        &mut self,
        from: &Address,
        actor: Actor,
        named: Option<Crdt>,
        patch: &Patch,
        credit: Credit,
    ) -> Result<(), Refusal> {
        let crdt = match (&self.candidates(named).await?[..], named) {
            (&[crdt], _) | ([], Some(crdt)) => crdt,
            ([], None) => {
                let detail = "the room is empty; choose its CRDT with ?document=";
                return Err(Refusal::invalid(detail));
            }
            _ => return Err(several()),
        };
        self.bridge(crdt.kind()).await?;

        let limits = self.router.config.limits;
        let (mut mirror, plan) = self.with_mirror(crdt, |mirror, expected| {
            mirror.plan(patch, expected, limits.translation_size, limits.nesting)
        })?;
        let plan = match plan {
            Ok(plan) => plan,
            Err(why) => return self.keep(crdt, mirror).and(Err(why)),
        };
        let updates =
            self.with_kinds(|expected| work::heavy(|| mirror.draft(plan, expected)))??;
        if self.write_as(from, actor, crdt, updates, credit).await? {
            self.keep(crdt, mirror)?;
        }
        Ok(())
    }

    pub(super) async fn append(
        &mut self,
        from: &Address,
        named: Crdt,
        list: &str,
        items: Vec<Value>,
        credit: Credit,
    ) -> Result<(), Refusal> {
        let crdt = self.candidates(Some(named)).await?.first().copied().unwrap_or(named);
        self.bridge(crdt.kind()).await?;
        let (mirror, updates) =
            self.with_mirror(crdt, |mirror, expected| mirror.append(list, items, expected))?;
        if self.write_as(from, Actor::Public, crdt, updates?, credit).await? {
            self.keep(crdt, mirror)?;
        }
        Ok(())
    }

    /// Writes as a member would, and returns whether the updates were taken.
    pub(super) async fn write_as(
        &mut self,
        from: &Address,
        actor: Actor,
        crdt: Crdt,
        updates: Vec<Bytes>,
        credit: Credit,
    ) -> Result<bool, Refusal> {
        self.refuse_if_mirror()?;
        self.load().await?;
        let was_bridged = self.documents.as_ref().is_some_and(|loaded| loaded.link().in_step);
        if was_bridged && self.rule.is_none() && self.router.config.is_for_command {
            let detail = "the room was last served bridged, and this would part its documents; \
                give the gateway's --bridge or --config";
            return Err(Refusal::new(Cause::Conflict, detail));
        }
        let write = Write {
            from: from.clone(),
            kind: crdt.kind(),
            permission: Permission::Write,
            agent: None,
            is_admin: actor == Actor::Admin,
            label: None,
            content: Content::Updates(updates, Some(RECEIPT)),
            credit,
        };
        Ok(self.write(vec![write]).await)
    }

    /// The documents that a caller may mean. Those that are kept in step count as one, and then
    /// one that is stored stands for one that is not, so that no replica has to be started.
    async fn candidates(&mut self, named: Option<Crdt>) -> Result<Vec<Crdt>, Refusal> {
        self.readable().await?;
        let (is_bridged, defers) = (self.rule.is_some(), self.defers());
        let documents = self.readable().await?;
        let mut crdts = Vec::from(Crdt::ALL);
        crdts.retain(|crdt| documents.is_stored(crdt.kind()));
        let are_one = is_bridged && (crdts.len() < 2 || defers || documents.link().in_step);

        let is_followed = |crdt: &Crdt| self.members.following(crdt.kind()).next().is_some();
        match named {
            Some(crdt) if crdts.contains(&crdt) => crdts = vec![crdt],
            Some(_) if are_one && !crdts.is_empty() => {}
            Some(crdt) => crdts = Vec::from_iter(Some(crdt).filter(is_followed)),
            None if crdts.is_empty() => crdts.extend(Crdt::ALL.into_iter().filter(is_followed)),
            None => {}
        }
        if are_one {
            crdts.truncate(1);
        }
        Ok(crdts)
    }

    async fn readable(&mut self) -> Result<&Documents, Refusal> {
        self.read_store().await?;
        self.rebuild_suspects().await;
        self.documents.as_ref().ok_or_else(documents::being_rebuilt)
    }

    fn render(&mut self, crdt: Crdt) -> Result<Bytes, Refusal> {
        let (mirror, json) = self.with_mirror(crdt, Mirror::json)?;
        self.keep(crdt, mirror).map(|()| json)
    }

    /// Takes a document's mirror away from it, brings it up to date and has a `look` at it.
    fn with_mirror<T>(
        &mut self,
        crdt: Crdt,
        look: impl FnOnce(&mut Mirror, Expected<'_>) -> T,
    ) -> Result<(Mirror, T), Refusal> {
        let (kind, limits) = (crdt.kind(), self.router.config.limits.for_replicas());
        let (router, rule) = (&self.router, self.rule.as_ref());
        let documents = self.documents.as_mut().ok_or_else(documents::being_rebuilt)?;
        let (document, link) = documents.get_with_link(kind);
        let expected = |name: &str| link.expected(name, rule);
        let (known, is_behind) = (document.mirror.take(), document.is_ahead_of_mirror);
        document.is_ahead_of_mirror = false;

        let original = document.replica()?;
        let looked = work::heavy(|| {
            let current = match known {
                Some(mirror) if is_behind => mirror.catch_up(original, &expected),
                known => known,
            };
            let open = || Mirror::open(kind, original, router.random(), limits);
            let mut mirror = current.map_or_else(open, Ok)?;
            let seen = look(&mut mirror, &expected);
            Ok((mirror, seen))
        });
        document.is_suspect |= looked.is_err();
        looked?
    }

    fn with_kinds<T>(&self, work: impl FnOnce(Expected<'_>) -> T) -> T {
        let link = self.documents.as_ref().map(Documents::link);
        work(&|name| link?.expected(name, self.rule.as_ref()))
    }

    fn keep(&mut self, crdt: Crdt, mirror: Mirror) -> Result<(), Refusal> {
        self.document(crdt.kind()).map(|document| document.mirror = Some(mirror))
    }
}

fn save(kind: DocumentKind, replica: &mut dyn Replica) -> Result<Bytes, Refusal> {
    match kind {
        DocumentKind::Loro => resource::view(replica)?.export(&Counters::default()),
        DocumentKind::Opaque => {
            Err(Refusal::invalid("an opaque log is many updates, and has no form as one file"))
        }
        // Each container is a count and its records.
        DocumentKind::Encrypted => {
            let (mut count, mut records, mut container) = (0, Vec::new(), Vec::new());
            for part in replica.since(&[])? {
                let mut reader = Reader::new(&part);
                count += reader.var_uint()?;
                records.extend_from_slice(reader.rest());
            }
            container.put_var_uint(count);
            container.append(&mut records);
            Ok(container.into())
        }
        // Automerge's waiting changes come after its document, and would keep the file from loading.
        _ => replica.since(&[])?.into_iter().next().ok_or_else(no_such_document),
    }
}

fn no_such_document() -> Refusal {
    Refusal::new(Cause::NotFound, "there is no such document")
}

fn several() -> Refusal {
    Refusal::new(Cause::Conflict, "the room has several documents; choose one with ?document=")
}
