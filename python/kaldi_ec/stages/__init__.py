"""One file for each public function: paths in, paths out. Only this package knows of directories and jobs."""
