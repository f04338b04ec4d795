"""What surrounds the controls and the plots: the header, its menus, the buttons of a run, and notices."""
