//! How an Atomic document says where it belongs, who may use it and who made it.

mod certificate;
#[cfg(test)]
mod tests;

use syncmux_bus::{Agent, Cause, Description, Fields, Refusal, RoomName, Schema, Submission, Term};

use self::certificate::Certificate;
use crate::{
    names::{self, Form, Scheme},
    site::Site,
    vocabulary as url,
};

pub(crate) struct Properties(pub(crate) Site);

impl Schema for Properties {
    fn root(&self) -> &'static str {
        "properties"
    }

    fn describe(&self, fields: &Fields) -> Description {
        let mut description = Description::default();
        description.parent = place(&self.0, fields, url::PARENT);
        description.read = agents(fields, url::READ);
        description.write = agents(fields, url::WRITE);
        description.append = agents(fields, url::APPEND);
        description.blob = first(fields, url::BLOB).and_then(|blob| match Form::of(blob) {
            Form::Blob(blob) => Some(blob),
            _ => None,
        });
        for (property, values) in fields {
            description.terms.extend(values.iter().map(|value| term(property, value)));
        }
        description.terms.sort_unstable();
        description.terms.dedup();
        description
    }

    fn is_reserved(&self, name: &RoomName) -> bool {
        matches!(Form::of(name.as_str()), Form::Signed(_) | Form::Agent(_))
    }

    fn creator(
        &self,
        submission: &Submission,
        by: Agent,
        fields: &Fields,
    ) -> Result<Agent, Refusal> {
        match (Form::of(submission.name.as_str()), first(fields, url::GENESIS)) {
            // Or one certificate would be good for several names, also once it has been destroyed.
            (Form::Signed(name), Some(_)) if !names::is_spelled(&submission.name, &name, false) => {
                Err(unproven("a certified subject is written in URL-safe base64, without padding"))
            }
            (Form::Signed(name), Some(certificate)) => certified(
                &self.0,
                &Certificate::verify(certificate, &name, &self.0)?,
                submission,
                by,
                fields,
            ),
            (Form::Signed(_), None) if submission.is_named_by_signature => Ok(by),
            (Form::Signed(_), None) => Err(unproven(
                "the subject has no genesis certificate, and is not its commit's signature",
            )),
            // An agent's first commit names its subject. A genesis could be that of anything else.
            (Form::Agent(_) | Form::Plain, _) if submission.is_genesis => {
                Err(unproven("a genesis does not sign its subject, so that must be a signature"))
            }
            (Form::Agent(agent), _) if agent != by => {
                Err(Refusal::new(Cause::Forbidden, "only an agent can create its own resource"))
            }
            (Form::Agent(_) | Form::Plain, _) => Ok(by),
            (Form::Blob(_) | Form::Commit | Form::Internal, _) => {
                Err(Refusal::new(Cause::Forbidden, "the name is internal, a blob's or a commit's"))
            }
        }
    }
}

/// Terms are stored, so this must never change.
pub(crate) fn term(property: &str, value: &str) -> Term {
    let property = Scheme::Did.spell(property);
    let mut hasher = blake3::Hasher::new();
    hasher.update(&(property.len() as u64).to_be_bytes()).update(property.as_bytes());
    let hash = hasher.update(Scheme::Did.spell(value).as_bytes()).finalize();
    Term(u64::from_be_bytes(std::array::from_fn(|index| hash.as_bytes()[index])))
}

/// A certificate does not cover the content, and anyone who can read it can copy it. So from anyone
/// but its creator it is good only in the place that it names, where the parent's rights decide.
fn certified(
    site: &Site,
    certificate: &Certificate,
    submission: &Submission,
    by: Agent,
    fields: &Fields,
) -> Result<Agent, Refusal> {
    let (parent, drive) = (place(site, fields, url::PARENT), place(site, fields, url::DRIVE));
    let is_own = certificate.creator == by;
    let why = if submission.is_genesis {
        // A client leaves the drive out of one of the two if it does not know it yet.
        let drives = certificate.drive.as_ref().zip(drive.as_ref());
        if !is_own {
            Some("the genesis certificate is not the signer's")
        } else if certificate.parent != parent || drives.is_some_and(|(one, other)| one != other) {
            Some("the genesis certificate names another parent or drive than the document")
        } else {
            None
        }
    } else {
        // It may have moved within its drive since it was made.
        let is_in_place = match &submission.drive {
            Some(_) => submission.drive == certificate.drive,
            None => parent == certificate.parent,
        };
        let is_vouched_for = is_own || (parent.is_some() && is_in_place);
        (!is_vouched_for).then_some("only its creator can bring a resource to this place")
    };
    why.map_or(Ok(certificate.creator), |why| Err(unproven(why)))
}

fn first<'a>(fields: &'a Fields, property: &str) -> Option<&'a str> {
    fields.get(property)?.first().map(String::as_str)
}

fn place(site: &Site, fields: &Fields, property: &str) -> Option<RoomName> {
    site.room(first(fields, property)?).ok()
}

/// A name that holds no key grants nothing.
fn agents(fields: &Fields, property: &str) -> Vec<Option<Agent>> {
    let grantee = |subject: &String| match subject.as_str() {
        url::PUBLIC_AGENT => Some(None),
        subject => names::agent(subject).map(Some),
    };
    fields.get(property).into_iter().flatten().filter_map(grantee).collect()
}

fn unproven(why: &str) -> Refusal {
    Refusal::new(Cause::Unproven, why)
}
