"""What every folder uses: arrays of any back end, small linear algebra, optional imports."""
