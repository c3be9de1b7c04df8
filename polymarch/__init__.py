from pipeline.geometry.polyhedron import Polyhedron
from pipeline.network.network import Network
from pipeline.marching.atlas import enumerate_regions
