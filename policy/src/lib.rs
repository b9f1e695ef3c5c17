//! Admission, eviction, temperature and stream detection for fcache.
