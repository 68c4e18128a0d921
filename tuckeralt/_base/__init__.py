"""What every layer uses: arrays of any back end, small linear algebra, optional imports."""
