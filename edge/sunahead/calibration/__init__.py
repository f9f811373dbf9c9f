"""Finding a site's lens, mask, plant and clock offset from ordinary recordings."""
