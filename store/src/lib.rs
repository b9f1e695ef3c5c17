//! What fcache keeps on the SSD.
