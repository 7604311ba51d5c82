//! Fields of `self` in the key.

use std::sync::Arc;

use collection_cache::memoize;

use crate::{ran, runs, typed};

/// It is neither `Clone` nor `Hash`.
struct Client {
    tenant: String,
    region: (u8, (u8, u8)),
    calls: u32,
}

impl Client {
    #[memoize(limit = 100, key(self.tenant))]
    fn quota(&self, id: u64) -> u32 {
        ran(self.tenant.len() as u32 + id as u32)
    }

    #[memoize(limit = 10, key(self.tenant))]
    async fn shared(&self) -> usize {
        ran(self.tenant.len())
    }

    #[memoize(limit = 10, key(self.tenant))]
    async fn counted(&mut self) -> usize {
        self.calls += 1;
        ran(self.tenant.len())
    }

    #[memoize(limit = 10, key(self.tenant), skip(self))]
    fn owned(self) -> String {
        ran(self.tenant)
    }

    #[memoize(limit = 10, key(self.tenant))]
    async fn in_arc(self: Arc<Self>) -> usize {
        ran(self.tenant.len())
    }
}

fn client(tenant: &str, region: u8) -> Client {
    Client {
        tenant: tenant.to_owned(),
        region: (0, (0, region)),
        calls: 0,
    }
}

#[test]
fn a_field_is_in_the_key_beside_the_arguments() {
    for (region, expected) in [(1, 3), (2, 0)] {
        let (a, bb) = (client("a", region), client("bb", region));
        assert_eq!([a.quota(10), a.quota(20), bb.quota(10)], [11, 21, 12]);
        assert_eq!(runs(), expected);
    }
    let a = client("a", 1);
    let counted = allocation_counter::measure(|| assert_eq!(a.quota(10), 11));
    assert_eq!(counted.count_total, 0);

    Client::quota_cache().retain(|(_, id), _| *id != 10);
    assert_eq!((a.quota(10), a.quota(20), runs()), (11, 21, 1));
}

#[test]
fn a_field_with_its_type_gives_a_key_that_can_be_written() {
    struct View<'a>(&'a str, Client);

    impl View<'_> {
        #[memoize(limit = 10, key(self.0: &str, self.1.region.1.1: u8))]
        fn title(&self, page: u8) -> String {
            format!("{} {} {page}", self.0, self.1.region.1.1)
        }
    }
    let name = "shop".to_owned();
    assert_eq!(View(&name, client("a", 1)).title(2), "shop 1 2");
    let cache = typed::<(String, u8, u8), String>(View::title_cache());
    assert_eq!(cache.remove(&(name, 1, 2)).unwrap(), "shop 1 2");
}

#[tokio::test]
async fn any_receiver_may_have_a_field_in_the_key() {
    for (tenant, calls) in [("a", 1), ("bb", 1), ("a", 0)] {
        let task = tokio::spawn(async move {
            let mut it = client(tenant, 0);
            let in_arc = Arc::new(client(tenant, 0)).in_arc().await;
            let lengths = [it.shared().await, it.counted().await, in_arc];
            assert_eq!((lengths, it.calls), ([tenant.len(); 3], calls));
            assert_eq!(it.owned(), tenant);
        });
        task.await.unwrap();
        assert_eq!(runs(), 4 * calls);
    }
}
