//! A map with a bound on its size.

use std::collections::HashMap;
use std::hash::Hash;

/// At least this many of the latest entries are remembered.
pub(super) const MAX_RECENT: usize = 2000;

/// A map that forgets its older half when it is full.
pub(super) struct Recent<K, V> {
    newer: HashMap<K, V>,
    older: HashMap<K, V>,
}

impl<K: Hash + Eq, V> Recent<K, V> {
    pub fn new() -> Self {
        Self { newer: HashMap::new(), older: HashMap::new() }
    }

    pub fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        self.newer.get_mut(key).or_else(|| self.older.get_mut(key))
    }

    pub fn insert(&mut self, key: K, value: V) {
        if self.newer.len() == MAX_RECENT {
            self.older = std::mem::take(&mut self.newer);
        }
        self.newer.insert(key, value);
    }

    pub fn is_empty(&self) -> bool {
        self.newer.is_empty()
    }

    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut V> {
        self.newer.values_mut().chain(self.older.values_mut())
    }
}
