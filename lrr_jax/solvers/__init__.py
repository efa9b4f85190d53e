"""One file a method, over one shared loop."""
