//! Finds a service's primary through its Sentinels, and notices when they choose another.

use std::collections::VecDeque;

use redis::{ConnectionInfo, RedisConnectionInfo, Value};
use tokio::time::sleep;

use super::context::NetContext;
use super::deployment::{Access, Address, at};
use super::link::{Link, unexpected};
use crate::Error;

pub(super) struct Sentinels {
    service: String,
    /// The one that answered last comes first.
    sentinels: VecDeque<ConnectionInfo>,
    /// A link to the first.
    link: Option<Box<Link>>,
    /// The last primary that was named. Before that, only the way to log in to one.
    primary: Box<ConnectionInfo>,
    named: bool,
}

impl Sentinels {
    pub fn new(urls: &[String], service: &str, access: &Access) -> Result<Self, Error> {
        let sentinels = access.parse_all("sentinel", urls)?;
        let anonymous = sentinels[0]
            .clone()
            .set_redis_settings(RedisConnectionInfo::default());
        Ok(Self {
            service: service.to_owned(),
            sentinels: sentinels.into(),
            link: None,
            primary: Box::new(access.log_in(anonymous)),
            named: false,
        })
    }

    pub async fn connect(&mut self, context: &NetContext) -> Result<Link, Error> {
        // Without a Sentinel there is no failover either, so the last primary is the best guess.
        if let Err(error) = self.locate(context).await
            && !self.named
        {
            return Err(error);
        }
        let link = Link::for_keys((*self.primary).clone(), context).await?;
        // A Sentinel may lag behind a failover. A user who may not ask `ROLE` has to trust it.
        if let Ok(Value::Array(role)) = link.ask(&redis::cmd("ROLE")).await
            && role.first() != Some(&Value::BulkString(b"master".to_vec()))
        {
            self.try_another();
            return Err(Error::Unavailable(format!(
                "{} is not a primary",
                link.info.addr()
            )));
        }
        Ok(link)
    }

    /// A deposed primary answers as before until a Sentinel reaches it, so the link cannot tell.
    pub async fn until_replaced(&mut self, link: &Link, context: &NetContext) {
        while self.primary.addr() == link.info.addr() {
            sleep(context.heartbeat).await;
            if let Err(error) = self.locate(context).await {
                tracing::debug!(%error, "no Sentinel names the primary");
            }
        }
    }

    async fn locate(&mut self, context: &NetContext) -> Result<(), Error> {
        let mut left = self.sentinels.len();
        loop {
            match self.ask_first(context).await {
                Ok(address) => {
                    *self.primary = at(&self.primary, address);
                    self.named = true;
                    return Ok(());
                }
                Err(error) => {
                    self.try_another();
                    left -= 1;
                    if left == 0 {
                        return Err(error);
                    }
                }
            }
        }
    }

    async fn ask_first(&mut self, context: &NetContext) -> Result<Address, Error> {
        let link = match self.link.take() {
            Some(link) => link,
            None => Box::new(Link::plain(self.sentinels[0].clone(), context.timeout).await?),
        };
        let mut question = redis::cmd("SENTINEL");
        question.arg("GET-MASTER-ADDR-BY-NAME").arg(&self.service);
        let reply = link.ask(&question).await?;
        self.link = Some(link);
        let address: Option<Address> =
            redis::from_redis_value(reply).map_err(|_| unexpected("SENTINEL"))?;
        address.ok_or_else(|| {
            Error::Refused(format!(
                "the Sentinels know no service named {:?}",
                self.service
            ))
        })
    }

    fn try_another(&mut self) {
        self.link = None;
        self.sentinels.rotate_left(1);
    }
}
