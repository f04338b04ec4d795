"""Taking work away and bringing it back: links, scripts, tables, images, reports and saved results."""
