"""Lists of finite elements and their tags, as most formats have them."""
