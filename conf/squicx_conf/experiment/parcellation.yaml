# @package _global_
# Case study: divide the cortex into parcels by the partial correlations of an fMRI scan.
study: squicx_experiments.cases.parcellation

scan: planted         # planted, or a name in SQUICX_DATA; your own file replaces it
mesh: null            # your file's triangles: GIFTI, a FreeSurfer surface, or npz with `faces`
atlas: null           # a parcel for each vertex, 0 for none: annot, GIFTI, npy or text
degree: 20            # the mean degree of every graph of the whole scan
alphas: {glasso: null, concord: null}     # a number skips the search for that degree
solvers: {glasso: auto, concord: auto}    # the thesis compares scalar with proximal
ridge: 0.01
parcels: 20           # how many persistence keeps, and how many are planted
smoothing: 2          # rounds of averaging the degree over neighbours on the mesh
resolution: 1.0       # Louvain's; larger gives more parcels
vertices: 1500        # of the planted scan
time_points: 400

sizes:
  smoke: {vertices: 200, time_points: 200, parcels: 4, degree: 8}
  paper: {scan: rest_surface_lh, parcels: 40}
